//! A process's mapping of one ledger, which lies past the blocks in the segment's file.

use std::ffi::c_void;
use std::ops::Range;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use pcc_system::calls::Fd;
use pcc_system::placement;
use rustix::fs::{self, FallocateFlags};
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

use crate::shared_memory::home::Home;
use crate::shared_memory::layout::PAGE;

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const ADDRESS_BITS: u32 = 44;

/// Changed only by the holder of the segment's lock.
#[derive(Default)]
pub(in crate::shared_memory) struct LedgerArea {
    /// The mapping's first page, and above that its length in pages. One word, so that they agree.
    mapping: AtomicU64,
    offset: AtomicU64,
}

fn unpack(mapping: u64) -> (*mut c_void, usize) {
    let address = (mapping % (1 << ADDRESS_BITS)) as usize * PAGE;
    (
        address as *mut c_void,
        (mapping >> ADDRESS_BITS) as usize * PAGE,
    )
}

/// Makes the file long enough, unless that would raise SIGXFSZ.
fn extend(file: &Fd, end: u64) -> Option<()> {
    let is_allowed = || {
        getrlimit(Resource::Fsize)
            .current
            .is_none_or(|limit| limit >= end)
    };
    (fs::fstat(file).ok()?.st_size as u64 >= end
        || is_allowed() && fs::ftruncate(file, end).is_ok())
    .then_some(())
}

impl LedgerArea {
    /// The address of these bytes of the file. Without a file they are private memory.
    pub(in crate::shared_memory) fn map(
        &self,
        home: Option<&Home>,
        bytes: &Range<u64>,
    ) -> Option<*mut u8> {
        let length = (bytes.end - bytes.start) as usize;
        let (address, mapped) = unpack(self.mapping.load(SeqCst));
        if (self.offset.load(SeqCst), mapped) == (bytes.start, length) {
            return Some(address.cast());
        }
        // The program needs its address space more than we do.
        let is_too_large = getrlimit(Resource::As)
            .current
            .is_some_and(|limit| limit / 16 < length as u64);
        if is_too_large || length / PAGE >= 1 << (64 - ADDRESS_BITS) {
            return None;
        }
        let file = match home {
            Some(home) => Some(
                home.reopen()
                    .filter(|file| extend(file, bytes.end).is_some())?,
            ),
            None => None,
        };
        // SAFETY: only the holder of the lock uses the mapping, and that is the caller.
        unsafe { self.unmap() };
        let hint = placement::hint(length);
        // SAFETY: a new mapping overlaps nothing, and the advice is for that mapping.
        let address = unsafe {
            let address = match file {
                Some(file) => mm::mmap(
                    hint,
                    length,
                    READ_WRITE,
                    MapFlags::SHARED,
                    file,
                    bytes.start,
                ),
                None => mm::mmap_anonymous(
                    hint,
                    length,
                    READ_WRITE,
                    MapFlags::PRIVATE | MapFlags::NORESERVE,
                ),
            }
            .ok()?;
            for advice in [Advice::LinuxDontFork, Advice::LinuxDontDump] {
                let _ = mm::madvise(address, length, advice);
            }
            address
        };
        self.offset.store(bytes.start, SeqCst);
        self.mapping.store(
            (address as usize / PAGE) as u64 | ((length / PAGE) as u64) << ADDRESS_BITS,
            SeqCst,
        );
        Some(address.cast())
    }

    fn advise(&self, range: Range<usize>, advice: Advice) -> Result<(), Errno> {
        let (address, length) = unpack(self.mapping.load(SeqCst));
        let start = range.start.min(length) / PAGE * PAGE;
        // SAFETY: the range is within our mapping, where any content is tolerated.
        unsafe {
            mm::madvise(
                address.byte_add(start),
                range.end.min(length).saturating_sub(start),
                advice,
            )
        }
    }

    /// Puts memory behind a range: touching a hole in a full tmpfs would raise SIGBUS.
    pub(in crate::shared_memory) fn back(&self, home: Option<&Home>, range: Range<usize>) -> bool {
        match self.advise(range.clone(), Advice::LinuxPopulateWrite) {
            // Before Linux 5.14.
            Err(Errno::INVAL) => home.is_none_or(|home| {
                let (start, length) = (
                    self.offset.load(SeqCst) + range.start as u64,
                    range.len() as u64,
                );
                home.reopen().is_some_and(|file| {
                    fs::fallocate(file, FallocateFlags::KEEP_SIZE, start, length).is_ok()
                })
            }),
            result => result.is_ok(),
        }
    }

    /// Zeroes all of it, and gives its memory back.
    pub(in crate::shared_memory) fn clear(&self, home: Option<&Home>) -> bool {
        let advice = if home.is_some() {
            Advice::LinuxRemove
        } else {
            Advice::LinuxDontNeed
        };
        self.advise(0..usize::MAX, advice).is_ok()
    }

    /// Leaves zeroes in the mapping's place, which another thread may still be using.
    pub(in crate::shared_memory) fn let_go(&self) {
        let (address, length) = unpack(self.mapping.swap(0, SeqCst));
        if length > 0 {
            let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
            // SAFETY: this replaces our own mapping, and zeroes are a valid ledger.
            let _ = unsafe { mm::mmap_anonymous(address, length, READ_WRITE, flags) };
        }
    }

    /// # Safety
    /// Nobody may be using the mapping, or be about to.
    pub(in crate::shared_memory) unsafe fn unmap(&self) {
        let (address, length) = unpack(self.mapping.swap(0, SeqCst));
        if length > 0 {
            // SAFETY: by the caller's word.
            let _ = unsafe { mm::munmap(address, length) };
        }
    }
}

impl Drop for LedgerArea {
    fn drop(&mut self) {
        // SAFETY: nobody else has the area.
        unsafe { self.unmap() }
    }
}
