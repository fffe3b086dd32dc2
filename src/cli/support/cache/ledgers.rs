//! What the jobs' ledgers believe the page cache to hold. The kernel may have evicted some of it since.

use std::collections::HashMap;

use pcc_cache::{Cache, Damaged, FileKey, JobRow};
use pcc_ledger::{FileName, Ledger};
use pcc_system::PAGE;

use super::access;

/// In bytes.
pub struct JobState {
    pub job: JobRow,
    pub state: &'static str,
    pub room: u64,
    pub held: u64,
    pub partitions: [u64; 3],
}

/// In bytes, over all jobs.
#[derive(Default)]
pub struct FilePages {
    pub path: Option<Vec<u8>>,
    /// What the jobs brought in.
    pub held: u64,
    /// What they used and somebody else brought in.
    pub found: u64,
}

fn bytes_of(pages: u64) -> u64 {
    pages.saturating_mul(PAGE as u64)
}

pub fn name_of(key: FileKey) -> FileName {
    FileName {
        device: key.device.into(),
        inode: key.inode,
    }
}

/// The bytes of so many of the policy's extents. Not all are full, so each counts as the average one.
pub fn bytes_per_extent(ledger: &mut Ledger) -> Result<impl Fn(u32) -> u64 + use<>, Damaged> {
    let held = u128::from(bytes_of(ledger.summary().held));
    let sizes = ledger.policy()?.partition_sizes();
    let all: u128 = sizes.into_iter().map(u128::from).sum();
    Ok(move |extents| (held * u128::from(extents) / all.max(1)) as u64)
}

fn state(job: JobRow, ledger: &mut Ledger) -> Result<JobState, Damaged> {
    let (summary, bytes) = (ledger.summary(), bytes_per_extent(ledger)?);
    Ok(JobState {
        job,
        state: match job.is_covered {
            true => summary.mode.name(),
            false => "sampling",
        },
        room: bytes_of(summary.room),
        held: bytes_of(summary.held),
        partitions: ledger.policy()?.partition_sizes().map(bytes),
    })
}

/// The latest first. `None` if the lock is stuck or a ledger damaged.
pub fn jobs(cache: &Cache) -> Option<Vec<JobState>> {
    access::if_lockable(cache, |locked| locked.visit_ledgers(state))?.ok()
}

/// None if the lock is stuck or a ledger damaged.
pub fn files(cache: &Cache) -> HashMap<FileName, FilePages> {
    let rows = access::if_lockable(cache, |locked| {
        locked.visit_ledgers(|_, ledger| ledger.file_rows())
    });
    let mut files = HashMap::<_, FilePages>::new();
    for row in rows.into_iter().flatten().flatten().flatten() {
        let file = files.entry(row.file).or_default();
        file.path = file.path.take().or(row.path);
        file.held += bytes_of(row.held);
        file.found = file.found.max(bytes_of(row.found));
    }
    files
}
