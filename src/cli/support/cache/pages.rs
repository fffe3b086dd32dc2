//! What the kernel says that it holds of a file.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use pcc_system::{PAGE, page_cache};
use rustix::fs::Access;

/// The most that one `mincore` answers for.
const WINDOW: u64 = 4 << 20;

/// The name may be a FIFO's by now.
pub fn open(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// `None` for a file that the user neither owns nor may write: the kernel would call all of it resident.
pub fn resident_bytes(path: &Path, file: &File) -> Option<u64> {
    let status = file.metadata().ok()?;
    let user = rustix::process::geteuid();
    let is_told = user.is_root()
        || user.as_raw() == status.uid()
        || rustix::fs::access(path, Access::WRITE_OK).is_ok();
    let size = is_told.then_some(status.len())?;
    let pages: Option<u64> = (0..size)
        .step_by(WINDOW as usize)
        .map(|start| page_cache::mincore(file.as_fd(), &(start..size.min(start + WINDOW))))
        .sum();
    Some((pages? * PAGE as u64).min(size))
}
