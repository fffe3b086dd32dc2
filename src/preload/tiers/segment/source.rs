//! Where a miss gets its bytes, and whether they may be kept.
//!
//! Kept bytes must be no older than the stamp that they are kept under. ctime moves when a write
//! *starts*, and at a store through `mmap` only if the page was *clean*, so a fill
//!
//! 1. waits for the writers under way, and
//! 2. makes sure that no page of the range is dirty, or about to be by a fault that has moved ctime
//!    already. Such a fault holds its page in the page cache, so with no page there, there is none.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use pcc_cache::counters::{Buffered, Bypass};
use pcc_settings::Settings;
use pcc_system::calls::Fd;
use pcc_system::clock::MILLISECOND;
use pcc_system::locks::{may_be_leased, may_be_locked};
use pcc_system::page_cache;
use rustix::fs::{self, OFlags, SeekFrom};

use crate::files::descriptor::{Descriptor, proc_path};
use crate::files::filesystem::{Filesystem, age_ns};
use crate::runtime::sandbox::{self, Optional};
use crate::runtime::symbols::is_single_threaded;

const PAGE: u64 = 4096;

/// A page fault gets from moving ctime to dirtying its page well within this.
const SETTLED: i64 = 100 * MILLISECOND;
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
    if descriptor.filesystem != Filesystem::Disk || !sandbox::allows(settings, Optional::Cachestat)
    {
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

/// Returns once the writes that had begun have ended. Seeking data takes the inode's lock, and past
/// the end of the file it fails, without moving the offset. (On xfs the read itself waits.)
fn wait_for_writers(file: BorrowedFd) -> bool {
    fs::seek(file, SeekFrom::Data(i64::MAX as u64)) == Err(rustix::io::Errno::NXIO)
}

/// A second descriptor with O_DIRECT, for the length of one fill, if the program cannot notice it.
///
/// Closing it would drop the process's POSIX locks on the file, opening it would break a lease, and
/// another thread could take a lock, or expect its number, meanwhile. Signals are blocked.
fn open_direct(settings: &Settings, file: BorrowedFd) -> Result<Fd, Buffered> {
    if !settings.direct {
        return Err(Buffered::Setting);
    } else if !is_single_threaded() {
        return Err(Buffered::Threads);
    }
    if may_be_locked(file, 0, 0) || may_be_leased(file) {
        return Err(Buffered::Locked);
    }
    let no_atime = fs::fcntl_getfl(file).map_err(|_| Buffered::Refused)? & OFlags::NOATIME;
    Fd::open(
        proc_path(file).path(),
        OFlags::RDONLY | OFlags::DIRECT | no_atime,
    )
    .map_err(|_| Buffered::Refused)
}

pub enum Source {
    /// The disk, with O_DIRECT.
    Direct(Fd),
    /// The disk, through the page cache, from which the pages are then dropped.
    Buffered(Buffered),
    /// The page cache, which has the bytes already and keeps them.
    Kernel,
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
    if !is_adopted
        && (!descriptor.filesystem.will_show_change(&descriptor.stamp)
            || !wait_for_writers(descriptor.file()))
    {
        return Err(Bypass::Changing);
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
    let age = if is_adopted {
        i64::MAX
    } else {
        age_ns(&descriptor.stamp)
    };
    let is_recent = |within: i64| (-within..within).contains(&age);
    let may_buffer = residency != Residency::Unknown || !is_recent(SURELY_CLEAN);
    let source = match residency {
        Residency::Dirty if !is_adopted => return Err(Bypass::Dirty),
        Residency::Clean | Residency::Mixed | Residency::Scarce | Residency::Unknown
            if is_recent(SETTLED) =>
        {
            return Err(Bypass::Changing);
        }
        Residency::Clean | Residency::Dirty => Source::Kernel,
        // A direct read would write our own dirty pages out, and read them back.
        Residency::Unknown if is_adopted => Source::Kernel,
        // A direct read cleans any dirty page first.
        Residency::Absent | Residency::Mixed | Residency::Scarce | Residency::Unknown => {
            match open_direct(settings, descriptor.file()) {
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
