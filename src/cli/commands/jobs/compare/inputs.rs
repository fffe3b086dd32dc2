//! The files that the job reads, and making them cold.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{Advice, Mode, OFlags};

use crate::support::cache::walk::Walk;
use crate::support::replay::{Source, TraceFlags};
use crate::support::settings::as_path;

#[derive(Default)]
pub struct Inputs(BTreeSet<PathBuf>);

impl Inputs {
    /// Adds the files that a recording names, whether they were read or mapped.
    pub fn add_recorded(&mut self, path: &Path) -> Result<()> {
        if fs::metadata(path).map_or(0, |it| it.len()) == 0 {
            return Ok(());
        }
        let source = Source::open(path, TraceFlags::default())?;
        let mut trace = source.trace(None)?;
        trace.keep_notes();
        while source.next_request(&mut trace)?.is_some() {}
        let files = trace.into_notes().files.into_values();
        self.0
            .extend(files.map(|file| as_path(&file.path).to_owned()));
        Ok(())
    }

    pub fn add_walked(&mut self, walk: Walk) {
        self.0.extend(walk.files.into_iter().map(|(path, _)| path));
    }

    /// Those that are still there, and their sizes. A job's temporary files are not.
    fn present(&self) -> impl Iterator<Item = (&PathBuf, u64)> {
        self.0.iter().filter_map(|path| {
            let status = fs::metadata(path)
                .ok()
                .filter(|it| it.is_file() && it.len() > 0)?;
            Some((path, status.len()))
        })
    }

    /// How many files there are, and how many bytes.
    pub fn size(&self) -> (usize, u64) {
        (self.present()).fold((0, 0), |(files, bytes), (_, size)| {
            (files + 1, size.saturating_add(bytes))
        })
    }

    /// Drops them from the page cache, and returns one that it could not.
    pub fn evict(&self) -> Option<(&Path, std::io::Error)> {
        let evict = |path: &Path| {
            let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
            // Dirty pages would stay. A filesystem that cannot be written refuses, and has none.
            let _ = file.sync_data();
            Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
        };
        let failures = self
            .present()
            .filter_map(|(path, _)| Some((path.as_path(), evict(path).err()?)));
        failures.last()
    }
}
