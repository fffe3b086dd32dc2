//! Valgrind and the sanitizers, which must find in a program only what they would without pcc.

use super::symbols::loaded::{modules, weak};

const IS_RUNNING: usize = 0x1001;
const REGISTER_STACK: usize = 0x1501;
const HUSH_ERRORS: usize = 0x1801;

/// One of Valgrind's client requests. A real processor does nothing for it, and answers zero.
#[inline]
fn request(code: usize, first: usize, second: usize) -> usize {
    let words = [code, first, second, 0, 0, 0];
    let answer;
    // SAFETY: the rotations add up to two full turns, and the exchange changes nothing.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &raw const words,
            inout("rdx") 0usize => answer,
            options(nostack),
        );
    }
    answer
}

#[inline]
pub fn is_under_valgrind() -> bool {
    request(IS_RUNNING, 0, 0) != 0
}

/// Valgrind would take a move to a stack nearby for one huge frame.
pub fn announce_stack(bottom: usize, top: usize) {
    request(REGISTER_STACK, bottom, top);
}

/// Runs a step that looks at memory which is not ours, and may be uninitialised.
pub fn unchecked<T>(step: impl FnOnce() -> T) -> T {
    request(HUSH_ERRORS, 1, 0);
    let result = step();
    request(HUSH_ERRORS, usize::MAX, 0);
    result
}

pub fn has_address_sanitizer() -> bool {
    weak!("__asan_init") != 0
}

/// These know no atomics but the program's, so to them any two threads race on the segment.
pub fn has_race_detector() -> bool {
    let is_detector = |path: &[u8]| {
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        name.starts_with(b"vgpreload_helgrind") || name.starts_with(b"vgpreload_drd")
    };
    // SAFETY: glibc comes with the program, and preloaded libraries come before it.
    let mut preloaded = unsafe { modules() }.take_while(|module| !module.is_glibc());
    weak!("__tsan_init") != 0
        || is_under_valgrind() && preloaded.any(|module| is_detector(module.path().to_bytes()))
}
