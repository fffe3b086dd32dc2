//! Stand-ins, unseen outside the library, for what Rust's runtime would import from a glibc newer
//! than 2.28, or from one that is not musl. One missing import would stop every program.

use std::ffi::{CStr, c_char, c_void};

// Only printing a backtrace and thread-local destructors call these, and the library does neither.
std::arch::global_asm!(
    ".text",
    ".irp name, _dl_find_object, fstat64, stat64, pthread_key_create, pthread_key_delete, pthread_setspecific",
    ".globl \\name",
    ".hidden \\name",
    "\\name:",
    ".endr",
    "mov eax, -1",
    "ret",
    ".globl dlsym",
    ".hidden dlsym",
    "dlsym: jmp {}",
    sym look_up,
);

/// rustix asks for `getauxval` by name.
unsafe extern "C" fn look_up(_: *mut c_void, name: *const c_char) -> usize {
    // SAFETY: `dlsym` takes a C string.
    super::in_libc(unsafe { CStr::from_ptr(name) }).unwrap_or(0)
}
