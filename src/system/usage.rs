//! What a thread or process has read from disk, by the kernel's own count.
#![allow(unsafe_code)]

use crate::calls::syscall;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskUse {
    /// Counted when a read is submitted, so read-ahead too. FUSE is left out.
    pub bytes: u64,
    pub major_faults: u64,
}

impl DiskUse {
    pub fn of_thread() -> Option<Self> {
        Self::of(libc::RUSAGE_THREAD)
    }

    /// It outlasts `exec`, and starts from nothing after `fork`.
    pub fn of_process() -> Option<Self> {
        Self::of(libc::RUSAGE_SELF)
    }

    /// Of all descendants that have been waited for.
    pub fn of_children() -> Option<Self> {
        Self::of(libc::RUSAGE_CHILDREN)
    }

    fn of(whom: i32) -> Option<Self> {
        // SAFETY: zeroes are a valid `rusage`, and the kernel writes one.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            syscall(
                libc::SYS_getrusage,
                [whom as usize, &raw mut usage as usize, 0, 0, 0, 0],
            )
            .ok()?;
            usage
        };
        Some(Self {
            bytes: usage.ru_inblock as u64 * 512,
            major_faults: usage.ru_majflt as u64,
        })
    }
}
