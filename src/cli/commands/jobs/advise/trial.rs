//! Records a command in a cache of its own, and leaves nothing behind.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::process::{self, Stdio};

use anyhow::{Context, Result};
use pcc_cache::segment;

use super::holdings::{self, Holdings};
use crate::support::job::recording;
use crate::support::output::{escape, warn};
use crate::support::replay::{Source, TraceFlags};
use crate::support::settings::{SettingFlags, as_path};

pub struct Trial {
    pub source: Source,
    pub holdings: Holdings,
    /// A failed or interrupted run still shows how the job reads.
    pub has_succeeded: bool,
}

pub fn record(command: &[OsString], flags: TraceFlags, stdout: Stdio) -> Result<Trial> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder (set TMPDIR)")?;
    let path = folder.path().join("trace");
    let mut values = SettingFlags::default().resolve()?;
    values
        .set("PCC_CACHE", format!("advise-{}", process::id()))
        .set("PCC_SIZE", "0");
    let segment_path = segment::path(&values.parse()?);
    let (finished, holdings, own_reads) =
        holdings::watch(&path, as_path(segment_path.bytes()), || {
            recording::record(command, values.clone(), &path, stdout)
        });
    // There is none if the command read nothing.
    let _ = segment::remove(&values.parse()?);
    let finished = finished?;
    recording::conclude(&path, &finished, own_reads)?;

    let words: Vec<_> = command
        .iter()
        .map(|word| escape::terminal(word.as_bytes()))
        .collect();
    if !finished.status.success() {
        warn(format_args!(
            "{} failed ({}); the advice covers what it read until then",
            words[0], finished.status
        ));
    }
    Ok(Trial {
        source: Source::new(words.join(" "), File::open(path)?, flags)?,
        holdings,
        has_succeeded: finished.status.success(),
    })
}
