//! Where a miss gets its bytes, and whether they may be kept.
//!
//! Kept bytes must be no older than the stamp that they are kept under. ctime moves when a write
//! *starts*, and at a store through `mmap` only if the page was *clean*, so a fill
//!
//! 1. leaves a file alone until it has settled, by when a direct write or a page fault has landed,
//! 2. makes sure that no page of the range is dirty, and
//! 3. makes sure that no longer write is still under way (`writers`).

use std::ops::Range;
use std::os::fd::BorrowedFd;

use pcc_cache::counters::{Buffered, Bypass};
use pcc_settings::Settings;
use pcc_system::calls::Fd;
use pcc_system::clock::MILLISECOND;
use pcc_system::locks::{may_be_leased, may_be_locked};
use pcc_system::page_cache;
use rustix::fs::{self, OFlags, Stat};
use rustix::io;

use crate::files::descriptor::{Descriptor, proc_path};
use crate::runtime::sandbox::{self, Optional};
use crate::runtime::symbols::is_single_threaded;

const PAGE: u64 = 4096;

/// Writeback cleans a page within about 35 s, and the next store then moves ctime.
const SURELY_CLEAN: i64 = 3_600_000 * MILLISECOND;

/// What the kernel's page cache has of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Residency {
    Absent,
    /// All of it, and clean.
    Clean,
    /// Some of it, and clean.
    Mixed,
    /// So little of it, and clean, that reading that again is cheaper than a request for each gap.
    Scarce,
    Dirty,
    /// It may have pages, and they may be dirty.
    Unknown,
}

/// How many of the range's pages are resident, and how many dirty.
fn cachestat(settings: &Settings, descriptor: &Descriptor, bytes: &Range<u64>) -> Option<[u64; 2]> {
    if !descriptor.filesystem.is_disk() || !sandbox::allows(settings, Optional::Cachestat) {
        return None;
    }
    page_cache::cachestat(descriptor.file(), bytes).map(|cached| [cached.resident, cached.dirty])
}

fn mincore(settings: &Settings, file: BorrowedFd, bytes: &Range<u64>) -> Option<u64> {
    sandbox::allows(settings, Optional::Mincore).then(|| page_cache::mincore(file, bytes))?
}

fn residency(settings: &Settings, descriptor: &Descriptor, bytes: &Range<u64>) -> Residency {
    match cachestat(settings, descriptor, bytes) {
        Some([0, _]) => Residency::Absent,
        Some([_, dirty]) if dirty > 0 => Residency::Dirty,
        Some([pages, _]) if pages * PAGE >= bytes.end - bytes.start => Residency::Clean,
        Some([pages, _]) if pages * PAGE * 4 <= bytes.end - bytes.start => Residency::Scarce,
        Some(_) => Residency::Mixed,
        None if mincore(settings, descriptor.file(), bytes) == Some(0) => Residency::Absent,
        None => Residency::Unknown,
    }
}

/// Whether the page cache is known to have none of the range.
pub fn is_absent(settings: &Settings, descriptor: &Descriptor, bytes: &Range<u64>) -> bool {
    residency(settings, descriptor, bytes) == Residency::Absent
}

/// How to open the file again for direct reads, which move atime as the program's own would.
pub(super) fn direct_flags(file: BorrowedFd) -> Option<OFlags> {
    let no_atime = fs::fcntl_getfl(file).ok()? & OFlags::NOATIME;
    Some(OFlags::RDONLY | OFlags::DIRECT | no_atime)
}

/// A second descriptor with O_DIRECT, for the length of one fill, if the program cannot notice it.
///
/// Closing it would drop the process's POSIX locks on the file, opening it would break a lease, and
/// another thread could take a lock, or expect its number, meanwhile. Signals are blocked.
pub(super) fn open_direct(settings: &Settings, descriptor: &Descriptor) -> Result<Fd, Buffered> {
    let file = descriptor.file();
    if !settings.direct {
        return Err(Buffered::Setting);
    } else if !is_single_threaded() {
        return Err(Buffered::Threads);
    }
    if may_be_locked(file, 0, 0) || may_be_leased(file) {
        return Err(Buffered::Locked);
    }
    // Under proot the link can lead to another file, which must be neither opened nor read.
    let link = proc_path(file);
    let is_ours = |stat: io::Result<Stat>| stat.is_ok_and(|stat| descriptor.is_described_by(&stat));
    direct_flags(file)
        .filter(|_| is_ours(fs::stat(link.path())))
        .and_then(|flags| Fd::open(link.path(), flags).ok())
        .filter(|direct| is_ours(fs::fstat(direct)))
        .ok_or(Buffered::Refused)
}

pub enum Source {
    /// The disk, with O_DIRECT.
    Direct(Fd),
    /// The disk, through the page cache, from which the pages are then dropped.
    Buffered(Buffered),
    /// The page cache, which has the bytes already and keeps them.
    Kernel,
    /// A daemon or a server, through the program's descriptor and with the kernel's own read-ahead.
    Remote,
}

pub struct Plan {
    pub source: Source,
    /// Whole blocks, but for the file's last.
    pub bytes: Range<u64>,
    /// Whether a buffered read would be as safe as the direct one.
    pub may_buffer: bool,
    /// How many of the blocks the cache may have already.
    pub bridged: u32,
}

/// Decides how to get `bytes`, or as long a start of them as can be got in one way.
///
/// `is_adopted` says that under `open` coherence the last change was one of our own writes: the pages
/// that it dirtied are then no sign of a writer that we cannot see.
pub fn plan(
    settings: &Settings,
    descriptor: &Descriptor,
    mut bytes: Range<u64>,
    block_size: u64,
    is_adopted: bool,
) -> Result<Plan, Bypass> {
    if !is_adopted && descriptor.stamp.unsettled_ns() > 0 {
        return Err(Bypass::Changing);
    } else if descriptor.filesystem.is_remote() {
        return Ok(Plan {
            source: Source::Remote,
            bytes,
            may_buffer: false,
            bridged: 0,
        });
    }
    let residency = loop {
        let blocks = (bytes.end - bytes.start).div_ceil(block_size);
        match residency(settings, descriptor, &bytes) {
            Residency::Mixed | Residency::Dirty if blocks > 1 => {
                bytes.end = bytes.start + blocks / 2 * block_size
            }
            residency => break residency,
        }
    };
    let is_recent = || (-SURELY_CLEAN..SURELY_CLEAN).contains(&descriptor.stamp.age_ns());
    let may_buffer = residency != Residency::Unknown || is_adopted || !is_recent();
    let source = match residency {
        Residency::Dirty if !is_adopted => return Err(Bypass::Dirty),
        Residency::Clean | Residency::Dirty => Source::Kernel,
        // A direct read would write our own dirty pages out, and read them back.
        Residency::Unknown if is_adopted => Source::Kernel,
        // A direct read cleans any dirty page first, or fails if it may not wait.
        Residency::Absent | Residency::Mixed | Residency::Scarce | Residency::Unknown => {
            match open_direct(settings, descriptor) {
                Ok(direct) => Source::Direct(direct),
                Err(reason) if may_buffer => Source::Buffered(reason),
                Err(_) => return Err(Bypass::Dirty),
            }
        }
    };
    Ok(Plan {
        source,
        bytes,
        may_buffer,
        bridged: 0,
    })
}
