//! Seccomp: never making a system call that a filter would kill the program for.
//!
//! A filter that the process inherited is asked in a throw-away child. One that the program installs
//! itself passes through a hook, and is read.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use libc::sock_filter;
use pcc_settings::{Settings, Syscalls};
use pcc_system::calls::syscall;
use pcc_system::page_cache::SYS_CACHESTAT;

/// System calls that the library can do without.
#[derive(Clone, Copy)]
pub enum Optional {
    Cachestat,
    Mincore,
    IoUring,
}

impl Optional {
    const ALL: [Self; 3] = [Self::Cachestat, Self::Mincore, Self::IoUring];

    fn calls(self) -> &'static [i64] {
        match self {
            Self::Cachestat => &[SYS_CACHESTAT],
            Self::Mincore => &[libc::SYS_mincore],
            Self::IoUring => &[
                libc::SYS_io_uring_setup,
                libc::SYS_io_uring_register,
                libc::SYS_io_uring_enter,
            ],
        }
    }

    fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// Every other system call that the library makes.
const NEEDED: &[i64] = {
    use libc::*;
    &[
        SYS_clock_gettime,
        SYS_close,
        SYS_fadvise64,
        SYS_fallocate,
        SYS_fchmod,
        SYS_fcntl,
        SYS_fstat,
        SYS_fstatfs,
        SYS_ftruncate,
        SYS_futex,
        SYS_getdents64,
        SYS_geteuid,
        SYS_getpid,
        SYS_getrusage,
        SYS_gettid,
        SYS_linkat,
        SYS_lseek,
        SYS_lstat,
        SYS_madvise,
        SYS_mmap,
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
        SYS_rt_sigpending,
        SYS_rt_sigprocmask,
        SYS_rt_sigtimedwait,
        SYS_sigaltstack,
        SYS_statfs,
        SYS_sysinfo,
        SYS_uname,
        SYS_unlink,
        SYS_unlinkat,
        SYS_write,
    ]
};

/// Bits of the calls that are deadly, and `ASKED` once the inherited filters have been.
static DEADLY: AtomicU8 = AtomicU8::new(0);
const ASKED: u8 = 1 << 7;

/// Call on our own stack.
pub fn allows(settings: &Settings, wanted: Optional) -> bool {
    match settings.syscalls {
        Syscalls::All => true,
        Syscalls::Basic => false,
        Syscalls::Auto => {
            ask_inherited_filters();
            DEADLY.load(Relaxed) & wanted.bit() == 0
        }
    }
}

fn ask_inherited_filters() {
    if DEADLY.load(Relaxed) & ASKED != 0 {
        return;
    }
    // SAFETY: the command takes no argument.
    let is_filtered = unsafe {
        syscall(
            libc::SYS_prctl,
            [libc::PR_GET_SECCOMP as usize, 0, 0, 0, 0, 0],
        )
    } != Ok(0);
    let mut deadly = ASKED;
    if is_filtered && !survives(&Optional::ALL) {
        deadly |= Optional::ALL
            .iter()
            .filter(|&&optional| !survives(&[optional]))
            .fold(0, |bits, optional| bits | optional.bit());
    }
    DEADLY.fetch_or(deadly, Relaxed);
}

/// Makes the calls, with arguments that fail, in a child that sends no SIGCHLD and that `wait` does not see.
fn survives(optionals: &[Optional]) -> bool {
    // SAFETY: the child has a copy of the memory, makes only system calls that fail or change
    // nothing but itself, and exits. The parent passes a valid status word.
    unsafe {
        let Ok(child) = syscall(libc::SYS_clone, [0; 6]) else {
            return false;
        };
        if child == 0 {
            // No core dump, and no handler of the program's for a trapped call.
            let _ = syscall(
                libc::SYS_prctl,
                [libc::PR_SET_DUMPABLE as usize, 0, 0, 0, 0, 0],
            );
            let _ = syscall(
                libc::SYS_rt_sigprocmask,
                [
                    libc::SIG_BLOCK as usize,
                    std::ptr::from_ref(&u64::MAX) as usize,
                    0,
                    8,
                    0,
                    0,
                ],
            );
            for &call in optionals.iter().flat_map(|optional| optional.calls()) {
                let _ = syscall(call, [usize::MAX, 0, 0, 0, 0, 0]);
            }
            loop {
                let _ = syscall(libc::SYS_exit_group, [0; 6]);
            }
        }
        let mut status = -1i32;
        let _ = syscall(
            libc::SYS_wait4,
            [
                child,
                &raw mut status as usize,
                libc::__WCLONE as u32 as usize,
                0,
                0,
                0,
            ],
        );
        status == 0
    }
}

fn lets_through(filter: &[sock_filter], calls: &[i64]) -> bool {
    calls.iter().all(|&call| is_harmless(filter, call as u32))
}

/// Whether the library can go on at all under the filter.
pub fn is_bearable(filter: &[sock_filter]) -> bool {
    lets_through(filter, NEEDED)
}

/// Gives up the optional calls that a new filter would kill for. Call on our own stack.
pub fn prepare_for(settings: &Settings, filter: &[sock_filter]) {
    // The new filter may forbid the child that asks the inherited ones.
    allows(settings, Optional::IoUring);
    for optional in Optional::ALL {
        if !lets_through(filter, optional.calls()) {
            DEADLY.fetch_or(optional.bit(), Relaxed);
        }
    }
}

/// Whether the filter lets the call through or fails it, whatever its arguments. In doubt, no.
fn is_harmless(filter: &[sock_filter], call: u32) -> bool {
    const X86_64: u32 = 0xc000_003e;
    // Paths still to follow: an instruction, and the accumulator if it is known.
    let mut paths = [(0usize, None::<u32>); 32];
    let mut open = 1;
    for _ in 0..1 << 16 {
        let Some(last) = usize::checked_sub(open, 1) else {
            return true;
        };
        let (at, value) = paths[last];
        let Some(&sock_filter { code, jt, jf, k }) = filter.get(at) else {
            return false;
        };
        let (taken, not_taken) = (at + 1 + usize::from(jt), at + 1 + usize::from(jf));
        paths[last] = match (code, value) {
            // Return.
            (0x06, _) => {
                if ![
                    libc::SECCOMP_RET_ALLOW,
                    libc::SECCOMP_RET_LOG,
                    libc::SECCOMP_RET_ERRNO,
                ]
                .contains(&(k & libc::SECCOMP_RET_ACTION_FULL))
                {
                    return false;
                }
                open = last;
                continue;
            }
            // Load the call's number, the architecture, or an argument.
            (0x20, _) => (
                at + 1,
                [(0, call), (4, X86_64)]
                    .iter()
                    .find(|&&(offset, _)| offset == k)
                    .map(|&(_, value)| value),
            ),
            // And.
            (0x54, _) => (at + 1, value.map(|value| value & k)),
            // Jump always; if equal, greater, greater or equal, or any bit is set.
            (0x05, _) => (at + 1 + k as usize, value),
            (0x15, Some(known)) => (if known == k { taken } else { not_taken }, value),
            (0x25, Some(known)) => (if known > k { taken } else { not_taken }, value),
            (0x35, Some(known)) => (if known >= k { taken } else { not_taken }, value),
            (0x45, Some(known)) => (if known & k != 0 { taken } else { not_taken }, value),
            (0x15 | 0x25 | 0x35 | 0x45, None) if open < paths.len() => {
                paths[open] = (taken, None);
                open += 1;
                (not_taken, None)
            }
            _ => return false,
        };
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_harmless_only_if_no_argument_makes_it_deadly() {
        let filter = [
            (0x20, 0, 0, 0),
            (0x15, 4, 0, 1), // call 1 kills
            (0x15, 4, 0, 2), // call 2 fails
            (0x15, 0, 4, 3), // call 3 kills if its argument is 7
            (0x20, 0, 0, 16),
            (0x15, 0, 2, 7),
            (0x06, 0, 0, libc::SECCOMP_RET_KILL_PROCESS),
            (0x06, 0, 0, libc::SECCOMP_RET_ERRNO | 1),
            (0x06, 0, 0, libc::SECCOMP_RET_ALLOW),
        ]
        .map(|(code, jt, jf, k)| sock_filter { code, jt, jf, k });
        assert_eq!(
            [0, 1, 2, 3].map(|call| is_harmless(&filter, call)),
            [true, false, true, false]
        );
        assert!(!is_harmless(&filter[..5], 0));
    }
}
