//! `pcc evict`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::support::cache::access;
use crate::support::cache::walk::{Walk, count_files};
use crate::support::output::{self, units};
use crate::support::settings::CacheFlags;

/// Take files out of a cache
///
/// Their room goes to other blocks. The files themselves, and the kernel's page cache, stay as they are.
#[derive(clap::Args)]
pub struct Args {
    /// Files, or folders for all the files under them
    #[arg(value_name = "FILE", required = true)]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    cache: CacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let cache = access::open(&values.parse()?)?;
    let walk = Walk::of(&args.paths);
    let (mut files, mut bytes) = (0, 0);
    for (_, stamp) in &walk.files {
        if let Some(known) = cache.known(stamp.key) {
            let blocks = access::locked(&cache, |locked| locked.forget(stamp.key))?;
            files += usize::from(blocks > 0);
            bytes += access::bytes_of(&cache, blocks.into()).min(known.stamp.size);
        }
    }
    let (bytes, files) = (units::bytes(bytes), count_files(files));
    output::print(format_args!("evicted {bytes} of {files}\n"))?;
    Ok(u8::from(walk.is_incomplete).into())
}
