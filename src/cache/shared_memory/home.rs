//! The file behind a shared segment, found again by its path whenever it is needed.

use std::ffi::CStr;
use std::ops::Range;

use pcc_system::calls::Fd;
use pcc_system::text::PathText;
use rustix::fs::{self, FallocateFlags, OFlags, Stat};
use rustix::io::Errno;

/// The file behind a shared cache. No descriptor is kept: the program owns all the numbers.
pub(super) struct Home {
    path: PathText,
    identity: (u64, u64),
}

impl Home {
    pub(super) fn new(path: PathText, stat: &Stat) -> Self {
        Self {
            path,
            identity: (stat.st_dev, stat.st_ino),
        }
    }

    pub(super) fn is_there(&self) -> bool {
        fs::lstat(self.path.path()).is_ok_and(|stat| (stat.st_dev, stat.st_ino) == self.identity)
    }

    /// Removes the file, unless another has taken its place.
    pub(super) fn remove(&self) {
        if self.reopen().is_some() {
            let _ = fs::unlink(self.path.path());
        }
    }

    /// Whether a segment that is not at its path is gone for everybody, and not only hidden from a
    /// process that has changed its root.
    pub(super) fn was_deleted(&self) -> bool {
        let path = self.path.bytes();
        let nearest_folder = || {
            let mut ends = (1..path.len()).rev().filter(|&end| path[end] == b'/');
            ends.find_map(|end| fs::stat(PathText::of(&path[..end]).path()).ok())
        };
        let is_missing = matches!(fs::lstat(self.path.path()), Ok(_) | Err(Errno::NOENT));
        is_missing && nearest_folder().is_some_and(|stat| stat.st_dev == self.identity.0)
    }

    /// Gives the memory behind some bytes back.
    pub(super) fn punch(&self, bytes: &Range<u64>) -> bool {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let punch = |file| fs::fallocate(file, flags, bytes.start, bytes.end - bytes.start).is_ok();
        self.reopen().is_some_and(punch)
    }

    pub(super) fn reopen(&self) -> Option<Fd> {
        let file = open_file(self.path.path()).ok()?;
        let stat = fs::fstat(&file).ok()?;
        ((stat.st_dev, stat.st_ino) == self.identity).then_some(file)
    }
}

/// For appending: the number may be that of a closed stderr, which another thread still prints to.
pub(super) fn open_file(path: &CStr) -> Result<Fd, Errno> {
    Fd::open(
        path,
        OFlags::RDWR | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::NONBLOCK,
    )
}
