//! The program's buffers.

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::iovec;
use pcc_system::calls::syscall;
use rustix::io;

/// The kernel shortens longer reads, or refuses them.
pub const MAX_BYTES: usize = 0x7fff_f000;
const MAX_PARTS: i32 = 1024;

/// The parts of a vectored call, unless the kernel should be the one to refuse them.
///
/// # Safety
/// `parts` must be null or point to `count` vectors.
pub unsafe fn vectors<'a>(parts: *const iovec, count: i32) -> Option<&'a [iovec]> {
    // SAFETY: by the caller's word.
    (!parts.is_null() && (0..=MAX_PARTS).contains(&count))
        .then(|| unsafe { std::slice::from_raw_parts(parts, count as usize) })
}

/// Reads into vectors at an offset, with one system call.
///
/// # Safety
/// The vectors must be valid for writing.
pub unsafe fn read_vectors(
    file: BorrowedFd,
    parts: &[iovec],
    offset: u64,
    flags: i32,
) -> io::Result<usize> {
    let number = if flags == 0 {
        libc::SYS_preadv
    } else {
        libc::SYS_preadv2
    };
    // SAFETY: by the caller's word.
    unsafe {
        syscall(
            number,
            [
                file.as_raw_fd() as usize,
                parts.as_ptr() as usize,
                parts.len(),
                offset as usize,
                0,
                flags as usize,
            ],
        )
    }
}

pub struct Buffers<'a> {
    parts: &'a [iovec],
    pub length: usize,
    /// The part that the last copy began in, and the bytes before it.
    cursor: (usize, usize),
}

impl<'a> Buffers<'a> {
    /// `None` for buffers that the kernel would or might refuse.
    ///
    /// # Safety
    /// Each part that is not null must be valid for writing while the target lives.
    #[inline]
    pub unsafe fn new(parts: &'a [iovec]) -> Option<Self> {
        let add = |sum: usize, part: &iovec| {
            let is_plausible =
                part.iov_len == 0 || (4096..1 << 47).contains(&(part.iov_base as usize));
            sum.checked_add(part.iov_len)
                .filter(|&sum| is_plausible && sum <= MAX_BYTES)
        };
        Some(Self {
            parts,
            length: parts.iter().try_fold(0, add)?,
            cursor: (0, 0),
        })
    }

    /// Copies to byte `at` of the buffers, which is never before where the last copy began.
    ///
    /// # Safety
    /// `source` must be readable for `length` bytes.
    #[inline]
    pub unsafe fn copy(&mut self, at: usize, mut source: *const u8, mut length: usize) {
        if let [only] = self.parts
            && at + length <= only.iov_len
        {
            // SAFETY: as below.
            return unsafe {
                source.copy_to_nonoverlapping(only.iov_base.cast::<u8>().add(at), length)
            };
        }
        while let Some(part) = self.parts.get(self.cursor.0)
            && at >= self.cursor.1 + part.iov_len
        {
            self.cursor = (self.cursor.0 + 1, self.cursor.1 + part.iov_len);
        }
        let mut skip = at - self.cursor.1;
        for part in self.parts.iter().skip(self.cursor.0) {
            let taken = length.min(part.iov_len - skip);
            // SAFETY: within the part, which `new`'s caller vouched for, and within the source.
            unsafe {
                source.copy_to_nonoverlapping(part.iov_base.cast::<u8>().add(skip), taken);
                source = source.add(taken);
            }
            (length, skip) = (length - taken, 0);
            if length == 0 {
                break;
            }
        }
    }

    pub fn read_from_kernel(&mut self, file: BorrowedFd, offset: u64) -> io::Result<usize> {
        // SAFETY: `new`'s caller vouched for the parts.
        unsafe { read_vectors(file, self.parts, offset, 0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_cross_parts_skip_empty_ones_and_may_be_repeated() {
        let mut buffer = [0u8; 10];
        let base = buffer.as_mut_ptr();
        let parts = [(7, 3), (0, 0), (0, 1), (1, 6)].map(|(at, iov_len)| iovec {
            iov_base: base.wrapping_add(at).cast(),
            iov_len,
        });
        // SAFETY: the parts lie in `buffer`, and each source is as long as stated.
        unsafe {
            let mut target = Buffers::new(&parts).unwrap();
            for (at, bytes) in [(0, &b"ab"[..]), (2, b"????"), (2, b"cdef"), (6, b"ghij")] {
                target.copy(at, bytes.as_ptr(), bytes.len());
            }
        }
        assert_eq!(&buffer, b"defghijabc");
    }
}
