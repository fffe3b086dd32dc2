//! Asks the kernel whether memory can be read, instead of faulting on it.

use core::arch::asm;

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
    let result: i64;
    // SAFETY: with an invalid operation and no output pointer, the call changes nothing.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") libc::SYS_rt_sigprocmask => result,
            in("rdi") -1_i64,
            in("rsi") page,
            in("rdx") 0_usize,
            in("r10") 8_usize,
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack, readonly),
        );
    }
    result == -i64::from(libc::EINVAL)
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
