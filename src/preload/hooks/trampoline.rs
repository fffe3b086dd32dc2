//! Hooks for functions whose arguments or stack must stay as they are.

use std::ffi::c_void;

use crate::runtime::symbols::{Symbol, set_errno};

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
pub(super) use trampoline;

pub fn or_missing(next: &Symbol) -> *const c_void {
    extern "C" fn missing() -> isize {
        set_errno(libc::ENOSYS)
    }
    Some(next.resolve().cast_const())
        .filter(|next| !next.is_null())
        .unwrap_or(missing as *const c_void)
}
