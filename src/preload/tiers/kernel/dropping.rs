//! Telling the kernel to drop the ledger's victims. Call on our own stack.

use std::os::fd::BorrowedFd;

use pcc_ledger::{Ledger, Tally, Touch, Victim, Victims};
use pcc_policy::Damaged;
use pcc_system::PAGE;
use pcc_system::clock::{MILLISECOND, file_time_ns, nanoseconds};
use pcc_system::page_cache::{cachestat, drop_pages};
use rustix::fs::Stat;

use super::reopening::{Reopener, is_file};
use crate::files::descriptor::Descriptors;
use crate::files::filesystem::remembered_stat;
use crate::runtime::process::Host;
use crate::runtime::sandbox::{self, Optional};

/// Writeback cleans a page within about this long.
const MAY_BE_DIRTY: i64 = 40_000 * MILLISECOND;
/// Where dirty pages cannot be seen, a file is taken to be still being written for this long, or for
/// the shorter time if the program has it open for reading only.
const BEING_WRITTEN: i64 = 1000 * MILLISECOND;
const BEING_WRITTEN_ELSEWHERE: i64 = 25 * MILLISECOND;

/// What a visit to the ledger does for files that the process maps.
pub trait Mappings {
    /// Runs under the lock, once the touches are in.
    fn consult(&mut self, _: &mut Ledger, _: &[Touch], _: &mut Tally) -> Result<(), Damaged> {
        Ok(())
    }

    /// Drops the victim's mapped pages. Returns their bytes if it has no others.
    fn page_out(&mut self, _: &Host, _: &Victim) -> Option<u64>;
}

/// Empties `victims`, and returns how many bytes the kernel was asked to drop. A file that is out of
/// reach is left to the kernel.
pub(super) fn drop_victims(
    host: &Host,
    reopener: &mut Reopener,
    descriptors: &Descriptors,
    mappings: &mut dyn Mappings,
    victims: &mut Victims,
) -> u64 {
    if victims.is_empty() {
        return 0;
    }
    let mut dropped = 0;
    for victim in victims.by_file() {
        if let Some(bytes) = mappings.page_out(host, &victim) {
            dropped += bytes;
            continue;
        }
        let own = descriptors.of_file(victim.file);
        let quiet = match own {
            Some(descriptor) if !descriptor.is_writable => BEING_WRITTEN_ELSEWHERE,
            _ => BEING_WRITTEN,
        };
        let own = own.and_then(|descriptor| {
            let file = descriptor.file();
            let stat = remembered_stat(file).filter(|stat| is_file(stat, victim.file.id()))?;
            Some((file, stat))
        });
        let drop_from =
            |file: BorrowedFd, stat: &Stat| drop_clean(host, file, stat, &victim, quiet);
        dropped += match own {
            Some((file, stat)) => drop_from(file, &stat),
            None => reopener
                .with_file(victim.file.id(), victim.path, drop_from)
                .unwrap_or(0),
        };
    }
    victims.clear();
    dropped
}

/// Dropping a dirty page only starts writing it, perhaps for the second time, or for nothing.
fn drop_clean(host: &Host, file: BorrowedFd, stat: &Stat, victim: &Victim, quiet: i64) -> u64 {
    let age = file_time_ns().saturating_sub(nanoseconds(stat.st_ctime, stat.st_ctime_nsec as i64));
    let may_be_dirty = age.unsigned_abs() < MAY_BE_DIRTY as u64;
    let can_ask = may_be_dirty && sandbox::allows(host.settings, Optional::Cachestat);
    let mut dropped = 0;
    for pages in victim.pages() {
        let bytes = u64::from(pages.start) * PAGE as u64..u64::from(pages.end) * PAGE as u64;
        // On overlayfs it sees no pages at all.
        let seen = can_ask
            .then(|| cachestat(file, &bytes))
            .flatten()
            .filter(|cached| cached.resident > 0);
        if seen.map_or(age.unsigned_abs() >= quiet as u64, |cached| {
            cached.dirty == 0
        }) {
            drop_pages(file, &bytes);
            dropped += bytes.end - bytes.start;
        }
    }
    dropped
}
