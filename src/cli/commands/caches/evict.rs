//! `pcc evict`

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use pcc_cache::Cache;
use rustix::fs::{Advice, fadvise};

use crate::support::cache::walk::{Walk, count_files};
use crate::support::cache::{access, ledgers, pages};
use crate::support::output::{self, units};
use crate::support::settings::CacheFlags;

/// Take files out of a cache
///
/// Their room in the segment goes to other blocks. The files themselves stay as they are, and without
/// --kernel so does the kernel's page cache.
#[derive(clap::Args)]
pub struct Args {
    /// Files, or folders for all the files under them
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,

    /// Write them to disk and drop them from the page cache too, for all who use them; needs no cache
    #[arg(long)]
    kernel: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let cache = match args.kernel {
        true => access::open_if_present(&values.parse()?)?,
        false => Some(access::open(&values.parse()?)?),
    };
    let mut walk = Walk::of(&args.paths);
    if let Some(cache) = &cache {
        let place = if args.kernel { " from the segment" } else { "" };
        output::print(format_args!("{}{place}\n", from_segment(cache, &walk)?))?;
    }
    if args.kernel {
        output::print(from_page_cache(&mut walk))?;
    }
    if let Some(cache) = cache.filter(|_| args.kernel) {
        let names = walk
            .files
            .iter()
            .map(|(_, stamp)| ledgers::name_of(stamp.key));
        let names: HashSet<_> = names.collect();
        // A ledger that is damaged is emptied by its job.
        let _ = access::locked(&cache, |locked| {
            locked.visit_ledgers(|_, ledger| ledger.forget_files(|name| names.contains(&name)))
        })?;
    }
    Ok(u8::from(walk.is_incomplete).into())
}

fn from_segment(cache: &Cache, walk: &Walk) -> Result<String> {
    let (mut files, mut bytes) = (0, 0);
    for (_, stamp) in &walk.files {
        if let Some(known) = cache.known(stamp.key) {
            let blocks = access::locked(cache, |locked| locked.forget(stamp.key))?;
            files += usize::from(blocks > 0);
            bytes += access::bytes_of(cache, blocks.into()).min(known.stamp.size);
        }
    }
    let (bytes, files) = (units::bytes(bytes), count_files(files));
    Ok(format!("evicted {bytes} of {files}"))
}

/// The file's resident bytes before and after, if the kernel tells.
fn drop_pages(path: &Path) -> io::Result<Option<(u64, u64)>> {
    let file = pages::open(path)?;
    let before = pages::resident_bytes(path, &file);
    if before != Some(0) {
        // Dirty pages would stay. A filesystem that cannot be written refuses, and has none.
        let _ = file.sync_data();
    }
    fadvise(&file, 0, None, Advice::DontNeed)?;
    Ok(before.zip(pages::resident_bytes(path, &file)))
}

fn from_page_cache(walk: &mut Walk) -> String {
    let (mut files, mut untold, mut dropped, mut left) = (0, 0, 0, 0);
    for (path, stamp) in std::mem::take(&mut walk.files) {
        match drop_pages(&path) {
            Ok(Some((before, after))) => {
                files += usize::from(after < before);
                dropped += before.saturating_sub(after);
                left += after;
            }
            Ok(None) => untold += 1,
            Err(error) => {
                walk.leave_out(&path, error);
                continue;
            }
        }
        walk.files.push((path, stamp));
    }
    let (dropped, files) = (units::bytes(dropped), count_files(files));
    let mut line = format!("dropped {dropped} of {files} from the page cache");
    if untold > 0 {
        let untold = count_files(untold);
        line += &format!(", and an unknown amount of {untold} that you cannot write");
    }
    if left > 0 {
        let left = units::bytes(left);
        line += &format!("; {left} stays: it is mapped, in use or on tmpfs");
    }
    line + "\n"
}
