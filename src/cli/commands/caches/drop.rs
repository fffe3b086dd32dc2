//! `pcc drop`

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Context, Result};
use pcc_cache::segment;
use pcc_settings::Settings;

use crate::support::cache::access;
use crate::support::output::{self, escape};
use crate::support::settings::CacheFlags;
use crate::support::signals::{self, Blocked};

/// Remove a cache and free its memory
///
/// This is harmless under running programs: they go on with a new, empty cache.
#[derive(clap::Args)]
pub struct Args {
    /// The caches to remove [default: the one that --cache names]
    #[arg(value_name = "NAME", conflicts_with_all = ["all", "PCC_CACHE"])]
    names: Vec<OsString>,

    /// Remove all your caches in the folder
    #[arg(long, conflicts_with = "PCC_CACHE")]
    all: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let settings = values.parse()?;
    let present = access::segments(&settings)?;
    let mut names: Vec<&[u8]> = match (args.all, args.names.is_empty()) {
        (true, _) => present.iter().map(|found| found.name.as_bytes()).collect(),
        (_, true) => vec![settings.cache],
        _ => args.names.iter().map(|n| n.as_encoded_bytes()).collect(),
    };
    names.sort();
    names.dedup();
    let mut said = String::new();
    for cache in names {
        let name = escape::terminal(cache);
        if present.iter().any(|found| found.name.as_bytes() == cache) {
            // Removing takes the lock.
            let _blocked = Blocked::new(signals::all());
            segment::remove(&Settings { cache, ..settings })
                .with_context(|| format!("cannot remove the cache {name}"))?;
            said += &format!("dropped the cache {name}\n");
        } else {
            said += &format!("there is no cache named {name}\n");
        }
    }
    output::print(said)?;
    Ok(ExitCode::SUCCESS)
}
