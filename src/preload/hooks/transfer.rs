//! `copy_file_range`, `sendfile` and `splice`.
//!
//! Serving the source pays where we hold it and the kernel would copy the bytes anyway: into a file
//! on ext4. Elsewhere it shares extents or pages, and a pipe or socket takes what it likes.

use std::ffi::{c_int, c_uint};

use pcc_system::calls::{borrow, syscall};
use rustix::fs::{FileType, SeekFrom, Stat, fstat, fstatfs, makedev, seek};
use rustix::io;
use rustix::mm::{Advice, madvise, munmap};
use rustix::process::{Resource, getrlimit};

use super::read::into_buffer;
use crate::calls::read;
use crate::calls::write::{Change, Teller, change, changed};
use crate::files::descriptor::Descriptor;
use crate::runtime::allocator::map_zeroed;
use crate::runtime::buffers::MAX_BYTES;
use crate::runtime::symbols::set_errno;
use crate::tiers::call::Start;

/// A transfer's length is only a bound. A pipe takes this much, and the stream's lead covers the rest.
const EXPECTED_BYTES: usize = 64 << 10;

type Buffer = [u8; 128 << 10];

/// One end of a transfer.
struct End {
    descriptor: Descriptor,
    /// The program's variable for the offset, or null for the file's own.
    variable: *mut i64,
    offset: u64,
}

impl End {
    fn new(teller: Teller, number: c_int, variable: *mut i64) -> Option<Self> {
        let descriptor = teller
            .file(number)
            .filter(|descriptor| descriptor.obstacle().is_none())?;
        // SAFETY: the program passes null or an offset.
        let offset = match unsafe { variable.as_ref() } {
            Some(&offset) => u64::try_from(offset).ok()?,
            None => seek(descriptor.file(), SeekFrom::Current(0)).ok()?,
        };
        (offset < 1 << 40).then_some(Self {
            descriptor,
            variable,
            offset,
        })
    }

    fn advance(&self, length: u64) {
        // SAFETY: as in `new`.
        match unsafe { self.variable.as_mut() } {
            Some(offset) => *offset = (self.offset + length) as i64,
            None => {
                _ = seek(
                    self.descriptor.file(),
                    SeekFrom::Start(self.offset + length),
                )
            }
        }
    }
}

fn as_libc(result: io::Result<usize>) -> isize {
    result.map_or_else(
        |error| set_errno(error.raw_os_error()),
        |length| length as isize,
    )
}

/// Copies through the cache, and returns how many bytes that was.
fn copy(from: &End, to: &End, length: usize, buffer: &mut Buffer) -> usize {
    let mut done = 0;
    while done < length {
        let (source, target) = (from.offset + done as u64, to.offset + done as u64);
        let wanted = buffer.len().min(length - done);
        let address = buffer.as_mut_ptr();
        let by_kernel = || {
            // SAFETY: the bytes are the buffer's, and the cache is done with them if it calls this.
            let bytes = unsafe { std::slice::from_raw_parts_mut(address, wanted) };
            as_libc(io::pread(from.descriptor.file(), bytes, source))
        };
        let read = into_buffer(
            from.descriptor.number(),
            address.cast(),
            wanted,
            Start::At(source as i64),
            by_kernel,
        );
        let bytes = &buffer[..read.max(0) as usize];
        if bytes.is_empty() {
            break;
        }
        let write = Change::WriteAt {
            offset: target,
            length: bytes.len() as u64,
        };
        let written = change(to.descriptor.number(), write, || {
            as_libc(io::pwrite(to.descriptor.file(), bytes, target))
        });
        done += written.max(0) as usize;
        if written != read {
            break;
        }
    }
    done
}

/// `None` leaves the call, and any error that it has, to the kernel.
fn serve(from: (c_int, *mut i64), to: (c_int, *mut i64), length: usize) -> Option<isize> {
    let teller = Teller::get()?;
    let key = teller.file(from.0)?.stamp.key;
    let cache = teller.cache()?;
    let known = cache.known(key)?;
    let (from, to) = (
        End::new(teller, from.0, from.1)?,
        End::new(teller, to.0, to.1)?,
    );
    let (source, target) = (&from.descriptor, &to.descriptor);
    let is_plain = source.is_readable
        && target.is_writable
        && !target.is_appending
        && isize::try_from(length).is_ok();
    let is_neighbour = target.stamp.key.device == key.device && target.stamp.key != key;
    let is_held = source
        .look()
        .is_some_and(|stamp| stamp.is_alike(&known.stamp))
        && cache.is_ready(
            known.handle,
            (from.offset / cache.block_size() as u64) as u32,
        );
    let is_ext4 = || fstatfs(target.file()).is_ok_and(|stat| stat.f_type == libc::EXT4_SUPER_MAGIC);
    (is_plain
        && is_neighbour
        && is_held
        && is_ext4()
        && getrlimit(Resource::Fsize).current.is_none())
    .then_some(())?;

    let buffer = map_zeroed::<Buffer>()?.as_ptr();
    // SAFETY: the pages are ours until they are unmapped here. errno's address is always valid.
    let done = unsafe {
        let errno = *libc::__errno_location();
        let _ = madvise(buffer.cast(), size_of::<Buffer>(), Advice::LinuxDontDump);
        let done = copy(&from, &to, length.min(MAX_BYTES), &mut *buffer);
        let _ = munmap(buffer.cast(), size_of::<Buffer>());
        set_errno(errno);
        done
    };
    (done > 0).then(|| {
        [from, to].iter().for_each(|end| end.advance(done as u64));
        done as isize
    })
}

/// Has the kernel move the bytes. It may wait for a pipe or run for minutes, so the segment is told of
/// the change afterwards.
fn pass(
    from: (c_int, *mut i64),
    to: c_int,
    expected: usize,
    real: impl FnOnce() -> isize,
) -> isize {
    let is_file = Teller::get().is_some_and(|teller| teller.file(from.0).is_some());
    // SAFETY: the program passes null or an offset. Only a file's is looked at.
    let offset = unsafe { if is_file { from.1.as_ref() } else { None } };
    let start = offset.map_or(Start::Current, |&offset| Start::At(offset));
    let moved = if is_file || from.1.is_null() {
        read::transfer(from.0, start, expected, real)
    } else {
        real()
    };
    if moved > 0 {
        changed(to);
    }
    moved
}

/// Cuts a long transfer into portions, so that room can be made between them. `portion` makes the
/// system call for a length. To a pipe or a socket, a second call could block where one would not.
fn pass_in_portions(
    from: (c_int, *mut i64),
    to: c_int,
    length: usize,
    real: impl FnOnce() -> isize,
    portion: impl Fn(usize) -> io::Result<usize>,
) -> isize {
    let never_blocks = || {
        let stat = fstat(borrow(to));
        let is_null = |stat: &Stat| {
            FileType::from_raw_mode(stat.st_mode).is_char_device() && stat.st_rdev == makedev(1, 3)
        };
        stat.is_ok_and(|stat| is_null(&stat) || FileType::from_raw_mode(stat.st_mode).is_file())
            && getrlimit(Resource::Fsize).current.is_none()
    };
    let size = || fstat(borrow(from.0)).map_or(0, |stat| stat.st_size as u64);
    let is_long = |&most: &usize| {
        (most..=isize::MAX as usize).contains(&length) && size() > most as u64 && never_blocks()
    };
    // A copy within one file is refused if its ranges overlap, which portions of it may not.
    let identity = |number| fstat(borrow(number)).map(|stat| (stat.st_dev, stat.st_ino));
    let Some(most) = read::portion(from.0)
        .filter(is_long)
        .filter(|_| identity(from.0) != identity(to))
    else {
        return pass(from, to, length.min(EXPECTED_BYTES), real);
    };
    let (length, mut done) = (length.min(MAX_BYTES), 0);
    while done < length {
        let (wanted, mut result) = (most.min(length - done), Ok(0));
        pass(from, to, wanted, || {
            result = portion(wanted);
            result.map_or(-1, |moved| moved as isize)
        });
        match result {
            Err(error) if done == 0 => return set_errno(error.raw_os_error()),
            Ok(moved) if moved == wanted => done += moved,
            last => return (done + last.unwrap_or(0)) as isize,
        }
    }
    done as isize
}

hooks! {
    fn [copy_file_range](from: c_int, from_at: *mut i64, to: c_int, to_at: *mut i64, length: usize, flags: c_uint) -> isize
        = |real| (flags == 0).then(|| serve((from, from_at), (to, to_at), length)).flatten().unwrap_or_else(|| {
            // SAFETY: the program's own arguments, with a shorter length.
            let portion = |length| unsafe {
                syscall(libc::SYS_copy_file_range, [from as usize, from_at as usize, to as usize, to_at as usize, length, flags as usize])
            };
            pass_in_portions((from, from_at), to, length, real, portion)
        });
    fn [sendfile, sendfile64](to: c_int, from: c_int, from_at: *mut i64, length: usize) -> isize
        = |real| serve((from, from_at), (to, std::ptr::null_mut()), length).unwrap_or_else(|| {
            // SAFETY: the program's own arguments, with a shorter length.
            let portion = |length| unsafe { syscall(libc::SYS_sendfile, [to as usize, from as usize, from_at as usize, length, 0, 0]) };
            pass_in_portions((from, from_at), to, length, real, portion)
        });
    fn [splice](from: c_int, from_at: *mut i64, to: c_int, to_at: *mut i64, length: usize, flags: c_uint) -> isize
        = |real| pass((from, from_at), to, length.min(EXPECTED_BYTES), real);
}
