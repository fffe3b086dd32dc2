//! Calls that make, replace, lock or close descriptors.

use std::ffi::{c_char, c_int, c_uint};

use crate::calls::map::without_watcher;
use crate::calls::{exit, hints, write};
use crate::files::descriptor::doubt_all;
use crate::files::numbers::{opened_for_reading, renumbered, renumbered_from};
use crate::runtime::{config, stderr};

/// Outside writes are seen at the next open or lock call.
fn look_again() {
    if config::is_open_coherence() {
        doubt_all();
    }
}

fn made(number: c_int) -> c_int {
    if number >= 0 {
        renumbered(number);
    }
    number
}

pub(super) fn opened(number: c_int, flags: c_int) -> c_int {
    if made(number) >= 0 {
        look_again();
        if flags & libc::O_TRUNC != 0 {
            write::changed(number);
        } else if flags & (libc::O_ACCMODE | libc::O_DIRECT | libc::O_PATH) == libc::O_RDONLY {
            opened_for_reading(number);
        }
    }
    number
}

/// Before, as another thread may get the number the moment it is free; after, as one may have looked
/// at it in between.
pub(super) fn replacing<T>(first: c_uint, last: c_uint, real: impl FnOnce() -> T) -> T {
    hints::before_letting_go(first..=last);
    renumbered_from(first, last);
    let result = real();
    renumbered_from(first, last);
    result
}

pub(super) fn closing<T>(first: c_uint, last: c_uint, real: impl FnOnce() -> T) -> T {
    if (first..=last).contains(&(stderr::NUMBER as c_uint)) {
        exit::before_closing_stderr();
    }
    if first == last {
        hints::closing(first as c_int);
    }
    replacing(first, last, real)
}

pub(super) fn closing_range<T>(
    first: c_uint,
    last: c_uint,
    flags: c_uint,
    real: impl FnOnce() -> T,
) -> T {
    if flags & libc::CLOSE_RANGE_CLOEXEC == 0 {
        closing(first, last, real)
    } else {
        real()
    }
}

fn locked(number: c_int, result: c_int) -> c_int {
    look_again();
    hints::locked(number);
    result
}

fn control(command: c_int, real: impl FnOnce() -> c_int) -> c_int {
    match command {
        libc::F_SETLEASE => without_watcher(|| hints::leasing(real)),
        _ => real(),
    }
}

fn controlled(number: c_int, command: c_int, result: c_int) -> c_int {
    match command {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => _ = made(result),
        // The flags belong to every duplicate too.
        libc::F_SETFL
            if write::Teller::get().is_some_and(|teller| teller.file(number).is_some()) =>
        {
            renumbered_from(0, c_uint::MAX)
        }
        libc::F_SETLK
        | libc::F_SETLKW
        | libc::F_GETLK
        | libc::F_OFD_SETLK
        | libc::F_OFD_SETLKW
        | libc::F_OFD_GETLK
        | libc::F_SETLEASE => _ = locked(number, result),
        _ => {}
    }
    result
}

hooks! {
    fn [open, open64, __open, __open64](path: *const c_char, flags: c_int, mode: c_uint) -> c_int = |real| opened(real(), flags);
    fn [__open_2, __open64_2](path: *const c_char, flags: c_int) -> c_int = |real| opened(real(), flags);
    fn [openat, openat64](folder: c_int, path: *const c_char, flags: c_int, mode: c_uint) -> c_int = |real| opened(real(), flags);
    fn [__openat_2, __openat64_2](folder: c_int, path: *const c_char, flags: c_int) -> c_int = |real| opened(real(), flags);
    fn [creat, creat64](path: *const c_char, mode: c_uint) -> c_int = |real| opened(real(), libc::O_TRUNC);

    fn [dup](old: c_int) -> c_int = |real| made(real());
    fn [dup2, __dup2](old: c_int, new: c_int) -> c_int = |real| replacing(new as c_uint, new as c_uint, real);
    fn [dup3](old: c_int, new: c_int, flags: c_int) -> c_int = |real| replacing(new as c_uint, new as c_uint, real);

    fn [close, __close](number: c_int) -> c_int = |real| closing(number as c_uint, number as c_uint, real);
    fn [close_range](first: c_uint, last: c_uint, flags: c_uint) -> c_int = |real| closing_range(first, last, flags, real);
    fn [closefrom](first: c_int) -> () = |real| closing(first.max(0) as c_uint, c_uint::MAX, real);

    fn [fcntl, fcntl64, __fcntl](number: c_int, command: c_int, argument: usize) -> c_int = |real| controlled(number, command, control(command, real));
    fn [flock](number: c_int, operation: c_int) -> c_int = |real| locked(number, real());
    fn [lockf, lockf64](number: c_int, command: c_int, length: i64) -> c_int = |real| locked(number, real());
}
