//! Reading, seeking, and advice about reading.

use std::ffi::{c_int, c_void};

use libc::iovec;

use crate::calls::hints::{advised, sought};
use crate::calls::read as life;
use crate::runtime::buffers::{Buffers, vectors};
use crate::runtime::symbols::pthread_testcancel;
use crate::tiers::call::Start;

/// `buffer` is the program's, and like libc we take its word for it.
#[inline(always)]
pub(super) fn into_buffer(
    number: c_int,
    buffer: *mut c_void,
    length: usize,
    start: Start,
    real: impl FnOnce() -> isize,
) -> isize {
    let part = [iovec {
        iov_base: buffer,
        iov_len: length,
    }];
    // SAFETY: the program passed this buffer to be read into.
    life::read(number, unsafe { Buffers::new(&part) }, start, real)
}

/// A read is a cancellation point, also when it is a hit.
#[inline(always)]
fn plain(
    number: c_int,
    buffer: *mut c_void,
    length: usize,
    start: Start,
    real: impl FnOnce() -> isize,
) -> isize {
    pthread_testcancel();
    into_buffer(number, buffer, length, start, real)
}

#[inline(always)]
fn vectored(
    number: c_int,
    parts: *const iovec,
    count: c_int,
    start: Start,
    flags: c_int,
    real: impl FnOnce() -> isize,
) -> isize {
    pthread_testcancel();
    // Only a file's vectors are looked at: a bad pointer to a socket's stays the kernel's to refuse.
    let parts = if life::is_of_a_file(number) {
        parts
    } else {
        std::ptr::null()
    };
    // SAFETY: the program passed these vectors to be read into.
    let target = unsafe {
        vectors(parts, count)
            .filter(|_| flags == 0)
            .and_then(|parts| Buffers::new(parts))
    };
    life::read(number, target, start, real)
}

hooks! {
    fn [read, __read](number: c_int, buffer: *mut c_void, length: usize) -> isize
        = |real| plain(number, buffer, length, Start::Current, real);
    fn [pread, pread64, __pread64](number: c_int, buffer: *mut c_void, length: usize, offset: i64) -> isize
        = |real| plain(number, buffer, length, Start::At(offset), real);

    // An oversized fortified read is libc's to abort.
    fn [__read_chk](number: c_int, buffer: *mut c_void, length: usize, room: usize) -> isize
        = |real| if length > room { real() } else { plain(number, buffer, length, Start::Current, real) };
    fn [__pread_chk, __pread64_chk](number: c_int, buffer: *mut c_void, length: usize, offset: i64, room: usize) -> isize
        = |real| if length > room { real() } else { plain(number, buffer, length, Start::At(offset), real) };

    fn [readv](number: c_int, parts: *const iovec, count: c_int) -> isize
        = |real| vectored(number, parts, count, Start::Current, 0, real);
    fn [preadv, preadv64](number: c_int, parts: *const iovec, count: c_int, offset: i64) -> isize
        = |real| vectored(number, parts, count, Start::At(offset), 0, real);
    fn [preadv2, preadv64v2](number: c_int, parts: *const iovec, count: c_int, offset: i64, flags: c_int) -> isize
        = |real| vectored(number, parts, count, if offset == -1 { Start::Current } else { Start::At(offset) }, flags, real);

    fn [lseek, lseek64, __lseek](number: c_int, offset: i64, whence: c_int) -> i64
        = |real| sought(number, real());
    fn [posix_fadvise, posix_fadvise64](number: c_int, offset: i64, length: i64, advice: c_int) -> c_int
        = |real| {
            let error = real();
            if error == 0 {
                advised(number, offset, length, advice);
            }
            error
        };
}
