//! Since glibc 2.37 `dprintf` writes without a stream, so neither a hook nor stdio's table sees it.

use std::ffi::{c_char, c_int, c_void};
use std::mem::transmute;

use crate::calls::write;
use crate::hooks::trampoline::or_missing;
use crate::runtime::symbols::{Symbol, glibc_minor};

fn writes_unseen() -> bool {
    glibc_minor().is_some_and(|minor| minor >= 37)
}

fn printed(number: c_int, result: c_int) -> c_int {
    // A failed call may have written a part.
    if writes_unseen() {
        write::changed(number);
    }
    result
}

hooks! {
    fn [vdprintf](number: c_int, format: *const c_char, list: *mut c_void) -> c_int
        = |real| printed(number, real());
    fn [__vdprintf_chk](number: c_int, level: c_int, format: *const c_char, list: *mut c_void) -> c_int
        = |real| printed(number, real());
}

/// Defines `$name`, which has `$fixed` arguments before its variable ones, by glibc's `$listed`,
/// which takes those as a `va_list`. Where that is not needed, it jumps to the next definition.
macro_rules! variadic {
    ($name:ident, $fixed:literal, $listed:literal, $list_register:literal) => {
        mod $name {
            use super::*;

            /// Null if the arguments are to be listed. Old programs have a `dprintf` of their own.
            pub extern "C" fn choose() -> *const c_void {
                static NEXT: Symbol = Symbol::next(concat!(stringify!($name), "\0"));
                static LIBCS: Symbol = Symbol::of_libc(concat!(stringify!($name), "\0"));
                match writes_unseen() && NEXT.resolve() == LIBCS.resolve() {
                    true => std::ptr::null(),
                    false => or_missing(&NEXT),
                }
            }

            pub extern "C" fn print(number: c_int, b: usize, c: usize, d: usize) -> c_int {
                static LISTED: Symbol = Symbol::of_libc(concat!($listed, "\0"));
                type Print = extern "C" fn(c_int, usize, usize, usize) -> c_int;
                // SAFETY: the function takes the fixed arguments and the list: up to four words.
                let print = unsafe { transmute::<*const c_void, Print>(or_missing(&LISTED)) };
                printed(number, print(number, b, c, d))
            }
        }

        #[cfg_attr(not(test), unsafe(no_mangle))]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            // The frame is the ABI's register save area, then a `va_list` at 176, and rax at 200.
            std::arch::naked_asm!(
                ".cfi_startproc",
                "sub rsp, 216",
                ".cfi_adjust_cfa_offset 216",
                "mov [rsp], rdi; mov [rsp + 8], rsi; mov [rsp + 16], rdx; mov [rsp + 24], rcx",
                "mov [rsp + 32], r8; mov [rsp + 40], r9; mov [rsp + 200], rax",
                ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
                "movups [rsp + 48 + 16 * \\n], xmm\\n",
                ".endr",
                "call {choose}",
                "mov r11, rax",
                "mov rdi, [rsp]; mov rsi, [rsp + 8]; mov rdx, [rsp + 16]; mov rcx, [rsp + 24]",
                "test r11, r11",
                "jnz 2f",
                "mov dword ptr [rsp + 176], 8 * {fixed}",
                "mov dword ptr [rsp + 180], 48",
                "lea rax, [rsp + 224]",
                "mov [rsp + 184], rax",
                "mov [rsp + 192], rsp",
                concat!("lea ", $list_register, ", [rsp + 176]"),
                "call {print}",
                "add rsp, 216",
                ".cfi_adjust_cfa_offset -216",
                "ret",
                "2:",
                ".cfi_adjust_cfa_offset 216",
                "mov r8, [rsp + 32]; mov r9, [rsp + 40]; mov rax, [rsp + 200]",
                ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
                "movups xmm\\n, [rsp + 48 + 16 * \\n]",
                ".endr",
                "add rsp, 216",
                ".cfi_adjust_cfa_offset -216",
                "jmp r11",
                ".cfi_endproc",
                choose = sym $name::choose,
                print = sym $name::print,
                fixed = const $fixed,
            )
        }
    };
}

variadic!(dprintf, 2, "vdprintf", "rdx");
variadic!(__dprintf_chk, 3, "__vdprintf_chk", "rcx");
