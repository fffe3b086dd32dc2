//! Asking the kernel's page cache what it holds, and telling it what to fetch and to drop.
#![allow(unsafe_code)]

pub mod mapped;

use std::num::NonZero;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{Advice, fadvise};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::calls::syscall;
use crate::{PAGE, placement};

pub const SYS_CACHESTAT: i64 = 451;

/// Counts of a range's pages.
#[derive(Clone, Copy)]
pub struct Cached {
    pub resident: u64,
    pub dirty: u64,
}

/// Needs Linux 6.5, and a file that the user owns or may write. Sees nothing on overlayfs.
pub fn cachestat(file: BorrowedFd, bytes: &Range<u64>) -> Option<Cached> {
    let range = [bytes.start, bytes.end - bytes.start];
    let mut counts = [0u64; 5];
    let (number, range) = (file.as_raw_fd() as usize, &raw const range as usize);
    // SAFETY: the kernel reads two words and writes five.
    unsafe {
        syscall(
            SYS_CACHESTAT,
            [number, range, &raw mut counts as usize, 0, 0, 0],
        )
    }
    .ok()?;
    Some(Cached {
        resident: counts[0],
        dirty: counts[1],
    })
}

/// How many of the range's pages are resident, for up to 4 MiB. A user who may not write the file is
/// told "all".
pub fn mincore(file: BorrowedFd, bytes: &Range<u64>) -> Option<u64> {
    let length = (bytes.end - bytes.start) as usize;
    let mut pages = [0u8; 1024];
    let pages = pages.get_mut(..length.div_ceil(PAGE))?;
    // SAFETY: the mapping is new and never touched, and `pages` has a byte for each of its pages.
    unsafe {
        let (access, flags) = (ProtFlags::empty(), MapFlags::PRIVATE);
        let address = mm::mmap(
            placement::passing_hint(),
            length,
            access,
            flags,
            file,
            bytes.start,
        )
        .ok()?;
        let arguments = [
            address as usize,
            length,
            pages.as_mut_ptr() as usize,
            0,
            0,
            0,
        ];
        let result = syscall(libc::SYS_mincore, arguments);
        let _ = mm::munmap(address, length);
        result.ok()?;
    }
    Some(pages.iter().map(|page| u64::from(page & 1)).sum())
}

/// Starts reading exactly this range into the page cache. A plain read would set off the kernel's own
/// read-ahead, which knows nothing of what pcc holds or has dropped.
pub fn request(file: BorrowedFd, bytes: &Range<u64>) {
    advise(file, bytes.start, bytes.end - bytes.start, Advice::WillNeed);
}

/// Skips pages that are mapped or dirty, and large folios that the range covers only in part.
pub fn drop_pages(file: BorrowedFd, bytes: &Range<u64>) {
    let length = (bytes.end - bytes.start).next_multiple_of(PAGE as u64);
    advise(file, bytes.start, length, Advice::DontNeed);
}

fn advise(file: BorrowedFd, start: u64, length: u64, advice: Advice) {
    // To the kernel, no length means the rest of the file.
    if let Some(length) = NonZero::new(length) {
        let _ = fadvise(file, start, Some(length), advice);
    }
}
