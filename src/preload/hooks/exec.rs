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

/// Defines functions that pass on the process's own environment. For a program that must do without
/// the library they go to `$instead`, which gets the same arguments.
macro_rules! execs {
    ($($name:ident = $program:ident, $instead:expr;)*) => {$(
        mod $name {
            use super::*;

            pub extern "C" fn choose(path: *const c_char) -> Pointer {
                static NEXT: Symbol = Symbol::next(concat!(stringify!($name), "\0"));
                before_losing_control();
                match children::must_do_without($program(path)) {
                    true => $instead(&NEXT),
                    false => or_missing(&NEXT),
                }
            }
        }
        trampoline!($name, $name::choose);
    )*};
}

execs! {
    execv = at_path, |_| execv_without_library as Pointer;
    execvp = named, |_| execvp_without_library as Pointer;
    execl = at_path, after_changing_environment;
    execle = at_path, after_changing_environment;
    execlp = named, after_changing_environment;
}

unsafe extern "C" fn execv_without_library(path: *const c_char, words: Pointer) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe { execve(path, words, own_environment()) }
}

unsafe extern "C" fn execvp_without_library(name: *const c_char, words: Pointer) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe { execvpe(name, words, own_environment()) }
}

/// A list of arguments cannot be passed on with another environment.
fn after_changing_environment(next: &Symbol) -> Pointer {
    children::leave_own_environment();
    or_missing(next)
}
