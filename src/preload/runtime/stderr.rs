//! Writing to the stderr that the process started with, and never to what has taken its place.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pcc_cache::Stamp;
use pcc_system::calls::borrow;
use pcc_system::clock::timespec;
use pcc_system::text::Text;
use rustix::event::{PollFd, PollFlags, poll};

use crate::runtime::own_stack::BlockedSignals;

pub const NUMBER: i32 = 2;
/// Nobody may be reading the pipe, and the program would not have waited for them.
const PATIENCE: Duration = Duration::from_millis(100);

/// The id of the file, or zero if there is none.
static ORIGINAL: AtomicU64 = AtomicU64::new(0);

fn identity() -> u64 {
    rustix::fs::fstat(borrow(NUMBER)).map_or(0, |stat| Stamp::from(&stat).key.id().0)
}

pub fn remember() {
    ORIGINAL.store(identity(), Relaxed);
}

/// Once it is closed, even its inode number may come back as a data file's.
pub fn forget() {
    ORIGINAL.store(0, Relaxed);
}

pub fn original() -> Option<BorrowedFd<'static>> {
    let original = ORIGINAL.load(Relaxed);
    (original != 0 && identity() == original).then(|| borrow(NUMBER))
}

/// Writes in one call, if at all, and without the program getting a signal for it.
pub fn write_quietly(file: impl AsFd, bytes: &[u8]) -> bool {
    let Some(signals) = BlockedSignals::new() else {
        return false;
    };
    let mut polled = [PollFd::new(&file, PollFlags::OUT)];
    poll(&mut polled, Some(&timespec(PATIENCE))) == Ok(1)
        && signals.discarding(&[libc::SIGPIPE, libc::SIGXFSZ], || {
            rustix::io::write(&file, bytes)
        }) == Ok(bytes.len())
}

#[cold]
#[inline(never)]
pub fn warn(message: fmt::Arguments<'_>) {
    if let Some(stderr) = original() {
        let mut line = Text::<1024>::default();
        line.print(format_args!("pcc: {message}"))
            .truncate(1022)
            .push(b"\n");
        write_quietly(stderr, line.bytes());
    }
}
