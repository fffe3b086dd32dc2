//! Locks on files.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};

use rustix::io::Errno;

use crate::calls::syscall;

/// Runs an `fcntl` lock command for a write lock, and returns the type that it leaves behind.
pub fn lock_command(file: impl AsFd, command: i32, start: i64, length: i64) -> Result<i32, Errno> {
    let mut lock = libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: 0,
        l_start: start,
        l_len: length,
        l_pid: 0,
    };
    let descriptor = file.as_fd().as_raw_fd() as usize;
    // SAFETY: the lock commands read and write one `flock`.
    unsafe {
        syscall(
            libc::SYS_fcntl,
            [
                descriptor,
                command as usize,
                &raw mut lock as usize,
                0,
                0,
                0,
            ],
        )
    }?;
    Ok(lock.l_type.into())
}

/// Whether a lock covers any of the range, this process's POSIX locks included. A length of zero
/// reaches to the end. In doubt, yes.
pub fn may_be_locked(file: impl AsFd, start: i64, length: i64) -> bool {
    lock_command(file, libc::F_OFD_GETLK, start, length) != Ok(libc::F_UNLCK)
}

/// Whether this opening of the file holds a lease. In doubt, yes.
pub fn may_be_leased(file: impl AsFd) -> bool {
    let (number, command) = (file.as_fd().as_raw_fd() as usize, libc::F_GETLEASE as usize);
    // SAFETY: the command takes no argument.
    let lease = unsafe { syscall(libc::SYS_fcntl, [number, command, 0, 0, 0, 0]) };
    lease != Ok(libc::F_UNLCK as usize)
}
