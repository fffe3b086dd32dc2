//! Calls that end the process or change what it is, and `syscall`, which can be any of them.

use std::ffi::{c_int, c_long, c_uint, c_ulong, c_void};

use libc::{gid_t, sock_fprog, uid_t};

use super::descriptors::{closing, closing_range, replacing};
use super::trampoline::{or_missing, trampoline};
use crate::calls::map::{before_signal_to, end_watcher, without_watcher};
use crate::calls::{exit, process};
use crate::runtime::symbols::Symbol;
use crate::runtime::thread::{note_hidden_signal_stack, note_signal_stack};

pub(super) extern "C" fn finish() {
    exit::at_exit();
}

extern "C" fn in_child() {
    process::in_child();
}

/// `pthread_atfork` and `at_quick_exit` are linked into each program, and call these.
pub(super) fn watch() {
    static AT_FORK: Symbol = Symbol::of_libc("__register_atfork\0");
    static AT_QUICK_EXIT: Symbol = Symbol::of_libc("__cxa_at_quick_exit\0");
    type Register = extern "C" fn(usize, usize, usize, usize) -> c_int;
    let [in_child, finish] = [in_child, finish].map(|handler| handler as usize);
    // SAFETY: the first takes three handlers and a module, the second one handler and a module.
    // No module is named, since the library is never unloaded.
    let [at_fork, at_quick_exit] = [&AT_FORK, &AT_QUICK_EXIT].map(|symbol| unsafe {
        std::mem::transmute::<*const c_void, Register>(or_missing(symbol))
    });
    at_fork(0, 0, in_child, 0);
    at_quick_exit(finish, 0, 0, 0);
}

fn changing_user<T>(real: impl FnOnce() -> T) -> T {
    without_watcher(|| {
        let result = real();
        process::after_change_of_user();
        result
    })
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

const SS_AUTODISARM: c_int = 1 << 31;

/// Follows a `sigaltstack` that has succeeded.
fn signal_stack_changed(new: usize) {
    // SAFETY: the kernel has accepted the pointer.
    if let Some(new) = unsafe { (new as *const libc::stack_t).as_ref() } {
        let is_in_use = new.ss_flags & libc::SS_DISABLE == 0;
        note_signal_stack(new.ss_sp as usize, if is_in_use { new.ss_size } else { 0 });
        if new.ss_flags & SS_AUTODISARM != 0 {
            note_hidden_signal_stack();
        }
    }
}

fn controlling<T>(option: c_int, mode: c_ulong, program: usize, real: impl FnOnce() -> T) -> T {
    let call = || {
        before_prctl(option, mode, program);
        real()
    };
    match option {
        libc::PR_SET_SECCOMP
        | libc::PR_SET_NO_NEW_PRIVS
        | libc::PR_SET_KEEPCAPS
        | libc::PR_SET_SECUREBITS
        | libc::PR_CAPBSET_DROP
        | libc::PR_CAP_AMBIENT => without_watcher(call),
        _ => call(),
    }
}

hooks! {
    fn [sigaltstack](new: usize, old: usize) -> c_int = |real| {
        let result = real();
        if result == 0 {
            signal_stack_changed(new);
        }
        result
    };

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

    fn [setuid, seteuid](user: uid_t) -> c_int = |real| changing_user(real);
    fn [setreuid](real_user: uid_t, user: uid_t) -> c_int = |real| changing_user(real);
    fn [setresuid](real_user: uid_t, user: uid_t, saved_user: uid_t) -> c_int = |real| changing_user(real);

    fn [setgid, setegid](group: gid_t) -> c_int = |real| without_watcher(real);
    fn [setregid](real_group: gid_t, group: gid_t) -> c_int = |real| without_watcher(real);
    fn [setresgid](real_group: gid_t, group: gid_t, saved_group: gid_t) -> c_int = |real| without_watcher(real);
    fn [setgroups](count: usize, groups: *const gid_t) -> c_int = |real| without_watcher(real);
    fn [initgroups](user: *const c_void, group: gid_t) -> c_int = |real| without_watcher(real);
    fn [capset](header: *const c_void, sets: *const c_void) -> c_int = |real| without_watcher(real);
    fn [unshare](flags: c_int) -> c_int = |real| without_watcher(real);
    fn [setns](number: c_int, kinds: c_int) -> c_int = |real| without_watcher(real);

    fn [mlockall](flags: c_int) -> c_int = |real| without_watcher(|| {
        end_watcher();
        process::before_locking_memory();
        real()
    });

    fn [tgkill](process: c_int, thread: c_int, signal: c_int) -> c_int = |real| {
        before_signal_to(thread as u32);
        real()
    };

    fn [prctl](option: c_int, second: c_ulong, third: usize, fourth: c_ulong, fifth: c_ulong) -> c_int
        = |real| controlling(option, second, third, real);
}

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
        | libc::SYS_sigaltstack
        | libc::SYS_landlock_restrict_self
        | libc::SYS_exit_group => watched_syscall as *const c_void,
        libc::SYS_setuid
        | libc::SYS_setreuid
        | libc::SYS_setresuid
        | libc::SYS_setgid
        | libc::SYS_setregid
        | libc::SYS_setresgid
        | libc::SYS_setgroups
        | libc::SYS_capset
        | libc::SYS_unshare
        | libc::SYS_setns
        | libc::SYS_tkill
        | libc::SYS_tgkill
        | libc::SYS_exit => watched_syscall as *const c_void,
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
        libc::SYS_sigaltstack => {
            let result = real();
            if result == 0 {
                signal_stack_changed(a);
            }
            return result;
        }
        libc::SYS_exit_group => exit::at_exit(),
        libc::SYS_exit => end_watcher(),
        libc::SYS_tkill => before_signal_to(a as u32),
        libc::SYS_tgkill => before_signal_to(b as u32),
        libc::SYS_prctl => return controlling(a as c_int, b as c_ulong, c, real),
        libc::SYS_setuid | libc::SYS_setreuid | libc::SYS_setresuid => return changing_user(real),
        _ => {
            return without_watcher(|| {
                before_confinement(number, a as c_uint, b as c_uint, c);
                real()
            });
        }
    }
    real()
}

fn before_confinement(number: c_long, operation: c_uint, flags: c_uint, program: usize) {
    match (number, operation) {
        // Libraries look for seccomp by asking for the strict mode with a flag, which fails.
        (libc::SYS_seccomp, libc::SECCOMP_SET_MODE_STRICT) if flags == 0 => before_filter(true, 0),
        (libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER) => before_filter(false, program),
        (libc::SYS_landlock_restrict_self, _) => process::before_landlock(),
        _ => {}
    }
}
