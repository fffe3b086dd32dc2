//! `pcc check`

use std::process::ExitCode;

use anyhow::{Result, bail};
use pcc_cache::Damaged;

use crate::support::cache::access;
use crate::support::cache::walk::count_files;
use crate::support::output::{self, units::count};
use crate::support::settings::CacheFlags;

/// Recount a cache's bookkeeping
///
/// Frees what dead processes held, and then checks the index, the file table, the free lists and the
/// policy against each other, and each job's ledger. Exits with 1 and names the invariant if one does not hold. Programs
/// that miss meanwhile wait for a moment, and then read from the kernel.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cache: CacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let settings = values.parse()?;
    let (cache, name) = (access::open(&settings)?, access::name(&settings));
    let checked = access::locked(&cache, |locked| {
        // Reaping forgets everything if it meets damage, which would hide that damage.
        locked.check()?;
        locked.reap();
        let ledgers = locked.visit_ledgers(|_, ledger| ledger.validate())?;
        Ok((locked.check()?, ledgers.len()))
    })?;
    let (checked, ledgers) = match checked {
        Ok(checked) => checked,
        Err(Damaged(invariant)) => {
            bail!("the cache {name} is damaged: {invariant}. Start afresh with `pcc drop`")
        }
    };
    output::print(format_args!(
        "the cache {name} is sound: {} blocks of {}, {} read ahead, {} being filled, {} free; {ledgers} ledger{}\n",
        count(checked.placed_blocks.into()),
        count_files(checked.files as usize),
        count(checked.waiting_blocks.into()),
        count(checked.filling_slots.into()),
        count(checked.free_slots.into()),
        if ledgers == 1 { "" } else { "s" },
    ))?;
    Ok(ExitCode::SUCCESS)
}
