//! Calls that change or delete a file.

use std::ffi::{c_char, c_int, c_uint, c_void};

use libc::iovec;
use pcc_cache::Stamp;
use pcc_system::calls::syscall;
use rustix::fs::{FileType, Stat};

use crate::calls::write::{Change, Teller, change};
use crate::runtime::buffers::vectors;
use crate::runtime::symbols::pthread_testcancel;

fn writing(number: c_int, offset: Option<i64>, length: u64, real: impl FnOnce() -> isize) -> isize {
    pthread_testcancel();
    change(
        number,
        offset.map_or(Change::Write { length }, |offset| Change::WriteAt {
            offset: offset as u64,
            length,
        }),
        real,
    )
}

fn writing_vectors(
    number: c_int,
    parts: *const iovec,
    count: c_int,
    offset: Option<i64>,
    real: impl FnOnce() -> isize,
) -> isize {
    // Only a file's vectors are looked at: a bad pointer to a socket's stays the kernel's to refuse.
    let is_file = Teller::get().is_some_and(|teller| teller.file(number).is_some());
    // SAFETY: the program passed this many vectors.
    match unsafe { vectors(parts, count) }.filter(|_| is_file) {
        Some(parts) => writing(
            number,
            offset,
            parts
                .iter()
                .fold(0, |sum: u64, part| sum.saturating_add(part.iov_len as u64)),
            real,
        ),
        None => real(),
    }
}

fn reshaping(number: c_int, shape: Change, real: impl FnOnce() -> c_int) -> c_int {
    change(number, shape, || real() as isize) as c_int
}

fn allocation(mode: c_int, offset: i64) -> Change {
    Change::From {
        offset: if mode & !libc::FALLOC_FL_KEEP_SIZE == 0 {
            u64::MAX
        } else {
            offset as u64
        },
    }
}

/// Forgets the file at `path` if `real` succeeds and `is_lost` says that its blocks are of no more use.
fn losing(
    folder: c_int,
    path: *const c_char,
    flags: c_int,
    is_lost: fn(&Stat) -> bool,
    real: impl FnOnce() -> c_int,
) -> c_int {
    let before = Teller::get()
        .filter(|teller| teller.cache().is_some())
        .and_then(|teller| {
            // SAFETY: the kernel checks the path and writes one `stat`, of which zeroes are a valid one.
            let stat = unsafe {
                let mut stat: Stat = std::mem::zeroed();
                syscall(
                    libc::SYS_newfstatat,
                    [
                        folder as usize,
                        path as usize,
                        &raw mut stat as usize,
                        flags as usize,
                        0,
                        0,
                    ],
                )
                .ok()?;
                stat
            };
            (FileType::from_raw_mode(stat.st_mode).is_file() && is_lost(&stat))
                .then(|| (teller, Stamp::from(&stat).key))
        });
    let result = real();
    if let (0, Some((teller, key))) = (result, before) {
        teller.forget(key);
    }
    result
}

fn unlinking(folder: c_int, path: *const c_char, real: impl FnOnce() -> c_int) -> c_int {
    losing(
        folder,
        path,
        libc::AT_SYMLINK_NOFOLLOW,
        |stat| stat.st_nlink == 1,
        real,
    )
}

hooks! {
    fn [write, __write](number: c_int, buffer: *const c_void, length: usize) -> isize
        = |real| writing(number, None, length as u64, real);
    fn [pwrite, pwrite64, __pwrite64](number: c_int, buffer: *const c_void, length: usize, offset: i64) -> isize
        = |real| writing(number, Some(offset), length as u64, real);
    fn [writev](number: c_int, parts: *const iovec, count: c_int) -> isize
        = |real| writing_vectors(number, parts, count, None, real);
    fn [pwritev, pwritev64](number: c_int, parts: *const iovec, count: c_int, offset: i64) -> isize
        = |real| writing_vectors(number, parts, count, Some(offset), real);
    fn [pwritev2, pwritev64v2](number: c_int, parts: *const iovec, count: c_int, offset: i64, flags: c_int) -> isize
        = |real| match flags & !(libc::RWF_DSYNC | libc::RWF_SYNC | libc::RWF_HIPRI | libc::RWF_NOWAIT) {
            0 => writing_vectors(number, parts, count, Some(offset).filter(|&offset| offset != -1), real),
            libc::RWF_APPEND => change(number, Change::Append, real),
            _ => change(number, Change::From { offset: 0 }, real),
        };

    fn [ftruncate, ftruncate64](number: c_int, size: i64) -> c_int
        = |real| reshaping(number, Change::Resize { size: size as u64 }, real);
    fn [truncate, truncate64](path: *const c_char, size: i64) -> c_int
        = |real| losing(libc::AT_FDCWD, path, 0, |_| true, real);
    fn [fallocate, fallocate64](number: c_int, mode: c_int, offset: i64, length: i64) -> c_int
        = |real| reshaping(number, allocation(mode, offset), real);
    fn [posix_fallocate, posix_fallocate64](number: c_int, offset: i64, length: i64) -> c_int
        = |real| reshaping(number, allocation(0, offset), real);

    fn [unlink, remove](path: *const c_char) -> c_int = |real| unlinking(libc::AT_FDCWD, path, real);
    fn [unlinkat](folder: c_int, path: *const c_char, flags: c_int) -> c_int = |real| unlinking(folder, path, real);
    fn [rename](old: *const c_char, new: *const c_char) -> c_int = |real| unlinking(libc::AT_FDCWD, new, real);
    fn [renameat](old_folder: c_int, old: *const c_char, folder: c_int, new: *const c_char) -> c_int
        = |real| unlinking(folder, new, real);
    fn [renameat2](old_folder: c_int, old: *const c_char, folder: c_int, new: *const c_char, flags: c_uint) -> c_int
        = |real| unlinking(folder, new, real);
}
