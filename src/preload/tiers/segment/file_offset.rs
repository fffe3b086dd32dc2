//! Moving the file offset as the kernel's `read` would.

use std::ops::Range;

use rustix::fs::{SeekFrom, seek};
use rustix::io;

use crate::files::descriptor::Descriptor;
use crate::runtime::buffers::Buffers;

/// Takes up to `length` bytes off the file offset, which other processes may be moving too. One
/// relative seek is atomic, so no two readers get the same bytes. `None` if nothing was taken.
#[inline]
pub fn claim(descriptor: &mut Descriptor, length: u64, size: u64) -> Option<Range<u64>> {
    // A seek can overshoot the end, where a read would not, and a writer would then leave a hole.
    if descriptor.is_writable || descriptor.position + length.min(size) > size {
        descriptor.position = seek(descriptor.file(), SeekFrom::Current(0)).ok()?;
    }
    let length =
        Some(length.min(size.saturating_sub(descriptor.position))).filter(|&length| length > 0)?;
    descriptor.position = seek(descriptor.file(), SeekFrom::Current(length as i64)).ok()?;
    Some(descriptor.position.saturating_sub(length)..descriptor.position)
}

/// Has the kernel answer for a range that is claimed already, and leaves the offset where a read would.
#[cold]
pub fn read_claimed(
    descriptor: &mut Descriptor,
    buffers: &mut Buffers,
    range: &Range<u64>,
) -> io::Result<usize> {
    let result = buffers.read_from_kernel(descriptor.file(), range.start);
    let excess = (range.end - range.start) as i64 - result.unwrap_or(0) as i64;
    if excess != 0 {
        descriptor.position = seek(descriptor.file(), SeekFrom::Current(-excess)).unwrap_or(0);
    }
    result
}
