//! Reading, seeking, and advice about reading.

use std::ffi::{c_int, c_void};

use libc::iovec;

use super::pthread_testcancel;
use crate::descriptor::Advice;
use crate::read::{self as life, Start};
use crate::target::{Target, vectors};
use crate::thread::{Mark, Thread};
use crate::write::Teller;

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
    life::read(number, unsafe { Target::new(&part) }, start, real)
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
    // SAFETY: the program passed these vectors to be read into.
    let target = unsafe {
        vectors(parts, count)
            .filter(|_| flags == 0)
            .and_then(|parts| Target::new(parts))
    };
    life::read(number, target, start, real)
}

/// Knowing where the offset is saves the next read a system call.
pub(super) fn sought(number: c_int, position: i64) -> i64 {
    if position >= 0
        && let Some(thread) = Thread::existing().filter(|thread| !thread.shelter.is_occupied())
        && let Some(context) = thread.enter(&mut Mark::default())
        && let Some(descriptor) = context.descriptors.hinted(number)
    {
        descriptor.position = position as u64;
    }
    position
}

fn advised(number: c_int, offset: i64, length: i64, advice: c_int) -> Option<()> {
    let teller = Teller::get()?;
    let descriptor = teller.file(number)?;
    let advice = match advice {
        libc::POSIX_FADV_NORMAL => Advice::Normal,
        libc::POSIX_FADV_SEQUENTIAL => Advice::Sequential,
        libc::POSIX_FADV_RANDOM => Advice::Random,
        libc::POSIX_FADV_DONTNEED => {
            let end = (offset as u64).saturating_add(length as u64);
            let is_to_the_end = length == 0 || end >= descriptor.stamp.size;
            teller.evict(
                descriptor.stamp.key,
                offset as u64..if is_to_the_end { u64::MAX } else { end },
            );
            return None;
        }
        _ => return None,
    };
    Thread::current()?
        .enter(&mut Mark::default())?
        .descriptors
        .hinted(number)?
        .advice = advice;
    None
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
