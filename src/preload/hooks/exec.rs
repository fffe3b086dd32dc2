//! Starting a program: the report may be due, and the program may have to do without the library.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute;

use super::trampoline::{or_missing, trampoline};
use crate::calls::exit::before_losing_control;
use crate::runtime::children::{self, Environment, Program, own_environment};
use crate::runtime::symbols::Symbol;

type Pointer = *const c_void;

/// A null path is the kernel's to refuse.
fn text(path: *const c_char) -> &'static CStr {
    // SAFETY: the program passed a C string, which outlasts the call.
    unsafe { path.as_ref().map_or(c"", |path| CStr::from_ptr(path)) }
}

fn at_path(path: *const c_char) -> Program<'static> {
    Program::At(libc::AT_FDCWD, text(path))
}

fn named(name: *const c_char) -> Program<'static> {
    Program::Named(text(name))
}

/// Defines functions that take an environment as their argument `$given`.
macro_rules! starters {
    ($($name:ident($($argument:ident: $kind:ty),*) = $program:expr, $given:ident $(, $before:path)?;)*) => {$(
        #[cfg_attr(not(test), unsafe(no_mangle))]
        unsafe extern "C" fn $name($($argument: $kind),*) -> c_int {
            static NEXT: Symbol = Symbol::next(concat!(stringify!($name), "\0"));
            $($before();)?
            // SAFETY: the next definition has this signature, and the program passed an environment.
            unsafe {
                let next = transmute::<Pointer, extern "C" fn($($kind),*) -> c_int>(or_missing(&NEXT));
                match !$given.is_null() && children::must_do_without($program) {
                    true => children::without_library($given, |$given| next($($argument),*)),
                    false => next($($argument),*),
                }
            }
        }
    )*};
}

starters! {
    execve(path: *const c_char, words: Pointer, given: Environment)
        = at_path(path), given, before_losing_control;
    execvpe(name: *const c_char, words: Pointer, given: Environment)
        = named(name), given, before_losing_control;
    fexecve(number: c_int, words: Pointer, given: Environment)
        = Program::At(number, c""), given, before_losing_control;
    execveat(folder: c_int, path: *const c_char, words: Pointer, given: Environment, flags: c_int)
        = Program::At(folder, text(path)), given, before_losing_control;
    posix_spawn(child: Pointer, path: *const c_char, actions: Pointer, attributes: Pointer, words: Pointer, given: Environment)
        = at_path(path), given;
    posix_spawnp(child: Pointer, name: *const c_char, actions: Pointer, attributes: Pointer, words: Pointer, given: Environment)
        = named(name), given;
}

/// Defines functions that take no environment, or their words as a list. For a program that must do
/// without the library they go to `$instead`, which gets the same arguments.
macro_rules! execs {
    ($($name:ident = $program:ident, $instead:ident;)*) => {$(
        mod $name {
            use super::*;

            pub extern "C" fn choose(path: *const c_char) -> Pointer {
                static NEXT: Symbol = Symbol::next(concat!(stringify!($name), "\0"));
                before_losing_control();
                match children::must_do_without($program(path)) {
                    true => $instead as Pointer,
                    false => or_missing(&NEXT),
                }
            }
        }
        trampoline!($name, $name::choose);
    )*};
}

execs! {
    execv = at_path, execv_by_execve;
    execvp = named, execvp_by_execvpe;
    execl = at_path, execl_by_execve;
    execle = at_path, execle_by_execve;
    execlp = named, execlp_by_execvpe;
}

unsafe extern "C" fn execv_by_execve(path: *const c_char, words: Pointer) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe { execve(path, words, own_environment()) }
}

unsafe extern "C" fn execvp_by_execvpe(name: *const c_char, words: Pointer) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe { execvpe(name, words, own_environment()) }
}

unsafe extern "C" fn execve_with_last_word(path: *const c_char, words: *const usize) -> c_int {
    // SAFETY: `execle` takes its environment after the null pointer that ends the words.
    unsafe {
        let count = (0..).take_while(|&at| *words.add(at) != 0).count();
        execve(path, words.cast(), *words.add(count + 1) as Environment)
    }
}

/// Defines `$name`, which calls `$takes_array` with its first argument and an array of the others.
macro_rules! listed {
    ($($name:ident = $takes_array:ident;)*) => {$(
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            // The words in registers go right below those on the stack, in the return address's place.
            std::arch::naked_asm!(
                "pop r11",
                "push r9; push r8; push rcx; push rdx; push rsi",
                "mov rsi, rsp",
                "push r11",
                "call {}",
                "pop r11",
                "add rsp, 40",
                "push r11",
                "ret",
                sym $takes_array,
            )
        }
    )*};
}

listed! {
    execl_by_execve = execv_by_execve;
    execle_by_execve = execve_with_last_word;
    execlp_by_execvpe = execvp_by_execvpe;
}

/// Defines functions that start a shell by calls inside libc, with the process's own environment.
macro_rules! shells {
    ($($name:ident),*) => {$(
        mod $name {
            use super::*;

            pub extern "C" fn choose() -> Pointer {
                static NEXT: Symbol = Symbol::next(concat!(stringify!($name), "\0"));
                if children::must_do_without(Program::At(libc::AT_FDCWD, c"/bin/sh")) {
                    children::leave_own_environment();
                }
                or_missing(&NEXT)
            }
        }
        trampoline!($name, $name::choose);
    )*};
}

shells!(system, popen);
