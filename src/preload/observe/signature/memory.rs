//! Asks the kernel whether memory can be read, instead of faulting on it.

use core::arch::asm;

use pcc_system::calls::syscall;
use rustix::io::Errno;

use crate::runtime::checkers;

pub const PAGE: usize = 4096;

pub fn page_of(address: usize) -> usize {
    address & !(PAGE - 1)
}

/// Whether the page around `address` is readable.
///
/// `rt_sigprocmask` copies its argument before it rejects an unknown operation, so the error
/// tells. No seccomp filter that lets glibc run forbids this call.
pub fn is_readable(address: usize) -> bool {
    let page = page_of(address);
    if page == 0 {
        return false;
    }
    if checkers::is_under_valgrind() {
        return checkers::unchecked(|| has_futex_word(page));
    }
    // SAFETY: with an invalid operation and no output pointer, the call changes nothing.
    let result = unsafe { syscall(libc::SYS_rt_sigprocmask, [usize::MAX, page, 0, 8, 0, 0]) };
    result == Err(Errno::INVAL)
}

/// For Valgrind, which answers `rt_sigprocmask` itself and remarks on the operation.
#[cold]
fn has_futex_word(page: usize) -> bool {
    let operation = (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the kernel compares the word, and then wakes and moves no waiter.
    let result = unsafe { syscall(libc::SYS_futex, [page, operation, 0, 0, page, 0]) };
    matches!(result, Ok(_) | Err(Errno::AGAIN))
}

/// The first page of `start..end` that cannot be read.
pub fn first_unreadable(start: usize, end: usize) -> Option<usize> {
    (page_of(start)..end)
        .step_by(PAGE)
        .find(|&page| !is_readable(page))
}

/// Loads a word that may be uninitialised or belong to a Rust value that is borrowed.
///
/// # Safety
/// The eight bytes at `address` must be readable.
#[inline(always)]
pub unsafe fn load(address: usize) -> usize {
    let value;
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "mov {}, [{}]",
            lateout(reg) value,
            in(reg) address,
            options(nostack, readonly, preserves_flags),
        );
    }
    value
}
