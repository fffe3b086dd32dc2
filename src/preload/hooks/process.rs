//! Calls that end the process or change what it is, and `syscall`, which can be any of them.

use std::ffi::{c_int, c_long, c_uint, c_ulong, c_void};

use libc::{sock_fprog, uid_t};

use super::descriptors::{closing, closing_range, replacing};
use crate::calls::{exit, process};
use crate::observe::signature;
use crate::runtime::symbols::{Symbol, set_errno};

unsafe extern "C" {
    fn at_quick_exit(handler: extern "C" fn()) -> c_int;
}

pub(super) extern "C" fn finish() {
    exit::at_exit();
}

extern "C" fn in_child() {
    process::in_child();
}

pub(super) fn watch() {
    // SAFETY: the library is never unloaded.
    unsafe {
        libc::pthread_atfork(None, None, Some(in_child));
        at_quick_exit(finish);
    }
    EXECS
        .iter()
        .chain([&&SYSCALL])
        .for_each(|next| _ = next.resolve());
}

fn user_changed<T>(result: T) -> T {
    process::after_change_of_user();
    result
}

fn before_filter(is_strict: bool, program: usize) {
    // SAFETY: the program passes null, to learn whether filters exist, or a filter.
    match unsafe { (program as *const sock_fprog).as_ref() } {
        _ if is_strict => process::before_filter(None),
        Some(&sock_fprog { len, filter }) if !filter.is_null() => {
            // SAFETY: as above.
            process::before_filter(Some(unsafe {
                std::slice::from_raw_parts(filter, len.into())
            }));
        }
        _ => {}
    }
}

fn before_prctl(option: c_int, mode: c_ulong, program: usize) {
    match (option, mode as c_uint) {
        (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) => before_filter(true, 0),
        (libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER) => before_filter(false, program),
        _ => {}
    }
}

hooks! {
    fn [_exit, _Exit](status: c_int) -> () = |real| {
        exit::at_exit();
        real()
    };

    // The fork for signal handlers, which runs no `pthread_atfork` handler.
    fn [_Fork]() -> c_int = |real| {
        let child = real();
        if child == 0 {
            in_child();
        }
        child
    };

    fn [setuid, seteuid](user: uid_t) -> c_int = |real| user_changed(real());
    fn [setreuid](real_user: uid_t, user: uid_t) -> c_int = |real| user_changed(real());
    fn [setresuid](real_user: uid_t, user: uid_t, saved_user: uid_t) -> c_int = |real| user_changed(real());

    fn [mlockall](flags: c_int) -> c_int = |real| {
        process::before_locking_memory();
        real()
    };

    fn [prctl](option: c_int, second: c_ulong, third: usize, fourth: c_ulong, fifth: c_ulong) -> c_int = |real| {
        before_prctl(option, second, third);
        real()
    };

    fn [dlclose](handle: *mut c_void) -> c_int = |real| {
        signature::modules_changed();
        let result = real();
        signature::modules_changed();
        result
    };
}

/// Defines a function that asks `$choose`, given the first argument, where to go, and jumps there
/// with the arguments and the stack as they were. That suits any signature, and calls like `clone`
/// that return on another stack.
macro_rules! trampoline {
    ($name:ident, $choose:path) => {
        #[cfg_attr(not(test), unsafe(no_mangle))]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {choose}",
                "mov r11, rax",
                ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp r11",
                ".cfi_endproc",
                choose = sym $choose,
            )
        }
    };
}

fn or_missing(next: &Symbol) -> *const c_void {
    extern "C" fn missing() -> isize {
        set_errno(libc::ENOSYS)
    }
    Some(next.resolve().cast_const())
        .filter(|next| !next.is_null())
        .unwrap_or(missing as *const c_void)
}

macro_rules! execs {
    ($($name:ident),*) => {
        $(
            mod $name {
                pub static NEXT: super::Symbol = super::Symbol::next(concat!(stringify!($name), "\0"));

                pub extern "C" fn choose() -> *const std::ffi::c_void {
                    crate::calls::exit::before_losing_control();
                    super::or_missing(&NEXT)
                }
            }
            trampoline!($name, $name::choose);
        )*
        static EXECS: &[&Symbol] = &[$(&$name::NEXT),*];
    };
}

execs!(
    execve, execv, execvp, execvpe, execl, execle, execlp, fexecve, execveat
);

static SYSCALL: Symbol = Symbol::next("syscall\0");
trampoline!(syscall, choose_syscall);

extern "C" fn choose_syscall(number: c_long) -> *const c_void {
    match number {
        libc::SYS_close
        | libc::SYS_close_range
        | libc::SYS_dup2
        | libc::SYS_dup3
        | libc::SYS_seccomp
        | libc::SYS_prctl
        | libc::SYS_exit_group => watched_syscall as *const c_void,
        libc::SYS_setuid | libc::SYS_setreuid | libc::SYS_setresuid => {
            watched_syscall as *const c_void
        }
        _ => or_missing(&SYSCALL),
    }
}

/// None of the watched calls has more than five arguments.
extern "C" fn watched_syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
) -> c_long {
    type Syscall = extern "C" fn(c_long, usize, usize, usize, usize, usize) -> c_long;
    // SAFETY: this is libc's `syscall`, with the caller's own arguments.
    let real = || unsafe {
        std::mem::transmute::<*const c_void, Syscall>(or_missing(&SYSCALL))(number, a, b, c, d, e)
    };
    match number {
        libc::SYS_close => return closing(a as c_uint, a as c_uint, real),
        libc::SYS_close_range => return closing_range(a as c_uint, b as c_uint, c as c_uint, real),
        libc::SYS_dup2 | libc::SYS_dup3 => return replacing(b as c_uint, b as c_uint, real),
        libc::SYS_exit_group => exit::at_exit(),
        libc::SYS_prctl => before_prctl(a as c_int, b as c_ulong, c),
        // Libraries look for seccomp by asking for the strict mode with a flag, which fails.
        libc::SYS_seccomp if a as c_uint == libc::SECCOMP_SET_MODE_STRICT && b as c_uint == 0 => {
            before_filter(true, 0)
        }
        libc::SYS_seccomp if a as c_uint == libc::SECCOMP_SET_MODE_FILTER => {
            before_filter(false, c)
        }
        libc::SYS_seccomp => {}
        _ => return user_changed(real()),
    }
    real()
}
