//! The system calls that the library makes, and what is known of the filters that may kill for them.

mod filter;

use std::fmt;

use rustix::fs::OFlags;

pub use self::filter::{kills_threads, lets_through};
use crate::calls::Fd;
use crate::page_cache::SYS_CACHESTAT;

/// System calls that the library can do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Optional {
    Cachestat,
    Mincore,
    IoUring,
    /// Starting and ending the watcher of mapped files.
    Thread,
    /// Asking what a signal would do.
    SignalAction,
}

impl Optional {
    pub const ALL: [Self; 5] = [
        Self::Cachestat,
        Self::Mincore,
        Self::IoUring,
        Self::Thread,
        Self::SignalAction,
    ];

    pub fn calls(self) -> &'static [i64] {
        use libc::*;
        match self {
            Self::Cachestat => &[SYS_CACHESTAT],
            Self::Mincore => &[SYS_mincore],
            Self::IoUring => &[
                SYS_io_uring_setup,
                SYS_io_uring_register,
                SYS_io_uring_enter,
            ],
            Self::Thread => &[SYS_clone, SYS_close_range, SYS_exit],
            Self::SignalAction => &[SYS_rt_sigaction],
        }
    }

    pub const fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// Every other system call that the library makes.
pub const NEEDED: &[i64] = {
    use libc::*;
    &[
        SYS_clock_gettime,
        SYS_close,
        SYS_faccessat,
        SYS_fadvise64,
        SYS_fallocate,
        SYS_fchmod,
        SYS_fcntl,
        SYS_fstat,
        SYS_fstatfs,
        SYS_ftruncate,
        SYS_futex,
        SYS_getcwd,
        SYS_getdents64,
        SYS_geteuid,
        SYS_getpid,
        SYS_getrusage,
        SYS_gettid,
        SYS_ioctl,
        SYS_linkat,
        SYS_lseek,
        SYS_lstat,
        SYS_madvise,
        SYS_mmap,
        SYS_mprotect,
        SYS_munmap,
        SYS_nanosleep,
        SYS_newfstatat,
        SYS_openat,
        SYS_ppoll,
        SYS_pread64,
        SYS_preadv,
        SYS_preadv2,
        SYS_prlimit64,
        SYS_pwrite64,
        SYS_read,
        SYS_readlinkat,
        SYS_restart_syscall,
        SYS_rt_sigpending,
        SYS_rt_sigprocmask,
        SYS_rt_sigtimedwait,
        SYS_sigaltstack,
        SYS_statfs,
        SYS_statx,
        SYS_sysinfo,
        SYS_uname,
        SYS_unlink,
        SYS_unlinkat,
        SYS_write,
    ]
};

/// How many filters the calling thread is under. `None` without `/proc`, and under a filter before
/// Linux 5.9. Unlike `prctl`, this takes only calls that the loader has made already.
pub fn filter_count() -> Option<u32> {
    let file = Fd::open(c"/proc/thread-self/status", OFlags::RDONLY).ok()?;
    let mut buffer = [0; 4096];
    let length = rustix::io::read(file, &mut buffer).ok()?;
    count_in(buffer.get(..length).filter(|_| length < buffer.len())?)
}

fn count_in(status: &[u8]) -> Option<u32> {
    let field = |name: &[u8]| {
        let mut lines = status.split(|&byte| byte == b'\n');
        let value = lines.find_map(|line| line.strip_prefix(name))?;
        str::from_utf8(value.trim_ascii()).ok()?.parse().ok()
    };
    match field(b"Seccomp:") {
        // A kernel without seccomp has no such line.
        None => field(b"Pid:").map(|_| 0),
        Some(0) => Some(0),
        Some(_) => field(b"Seccomp_filters:").filter(|&count| count > 0),
    }
}

/// What `pcc run` found by trying its filters. It holds for a process that has no more than those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trial {
    pub filters: u32,
    /// The bits of the optional calls that they kill for.
    pub deadly: u8,
}

impl Trial {
    /// Carries a trial from `pcc run` to the library. It is no setting.
    pub const VARIABLE: &str = "PCC_TRIED_FILTERS";

    pub fn parse(text: &[u8]) -> Option<Self> {
        let (filters, deadly) = str::from_utf8(text).ok()?.split_once(':')?;
        Some(Self {
            filters: filters.parse().ok()?,
            deadly: deadly.parse().ok()?,
        })
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.filters, self.deadly)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_that_the_kernel_does_not_count_are_unknown() {
        assert_eq!(count_in(b"Name:\t\xff\nPid:\t7\nSeccomp:\t0\n"), Some(0));
        assert_eq!(count_in(b"Pid:\t7\n"), Some(0));
        assert_eq!(count_in(b"Seccomp:\t2\nSeccomp_filters:\t3\n"), Some(3));
        assert_eq!(count_in(b"Pid:\t7\nSeccomp:\t2\n"), None);
        assert_eq!(count_in(b""), None);
    }
}
