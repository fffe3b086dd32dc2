//! The parts of a segment that this process has mapped.
//!
//! The *head*, which has the bookkeeping, is mapped at once. The rest is mapped a *window* at a time,
//! when the process first uses a block in it. A limit on address space that is set later, or locking
//! all memory, so costs little more than what it has used. A block belongs to the window that it
//! starts in, which is long enough to have all of it.

use std::ffi::c_void;

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicUsize};

use pcc_system::calls::Fd;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::placement;
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

use crate::shared_memory::home::Home;
use crate::shared_memory::layout::{Geometry, PAGE};

pub(crate) const HUGE_PAGE: usize = 2 << 20;
const MIN_BYTES: usize = 2 * HUGE_PAGE;
/// The kernel allows a process some 65,000 mappings.
const MOST: usize = 512;
/// After a window could not be mapped, none is tried for this long.
const PAUSE: i64 = 100 * MILLISECOND;
const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const UNRESERVED: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

pub(super) struct Windows {
    /// The whole segment's.
    length: usize,
    shift: u32,
    overlap: usize,
    head: usize,
    head_windows: usize,
    mapped_bytes: AtomicUsize,
    paused_until: AtomicI64,
    /// In huge pages. Zero is not mapped.
    addresses: [AtomicU32; MOST],
}

/// # Safety
/// The range must be ours, and unused.
unsafe fn unmap(address: usize, length: usize) {
    // SAFETY: by the caller's word.
    let _ = unsafe { mm::munmap(address as *mut c_void, length) };
}

/// Maps part of the file, or without one private memory, at the start of a huge page.
fn map(file: Option<&Fd>, offset: usize, length: usize) -> Result<usize, Errno> {
    // SAFETY: all is done within a new mapping, which nobody else knows of.
    unsafe {
        let whole = length + HUGE_PAGE;
        let space = mm::mmap_anonymous(
            placement::hint(whole),
            whole,
            ProtFlags::empty(),
            UNRESERVED,
        )? as usize;
        let start = space.next_multiple_of(HUGE_PAGE);
        if start > space {
            unmap(space, start - space);
        }
        unmap(start + length, space + HUGE_PAGE - start);
        let (address, shared) = (start as *mut c_void, MapFlags::SHARED | MapFlags::FIXED);
        let mapped = match file {
            Some(file) => mm::mmap(address, length, READ_WRITE, shared, file, offset as u64),
            None => mm::mmap_anonymous(address, length, READ_WRITE, UNRESERVED | MapFlags::FIXED),
        };
        // A child must not keep its parent's token alive, nor a core dump hold other files' data.
        mapped
            .and_then(|_| mm::madvise(address, length, Advice::LinuxDontFork))
            .and_then(|()| mm::madvise(address, length, Advice::LinuxDontDump))
            .map(|()| start)
            .inspect_err(|_| unmap(start, length))
    }
}

impl Windows {
    pub(super) fn new(geometry: &Geometry, file: Option<&Fd>) -> Result<Self, Errno> {
        let length = geometry.segment_bytes() as usize;
        let bytes = length.div_ceil(MOST).next_power_of_two().max(MIN_BYTES);
        let mut windows = Self {
            length,
            shift: bytes.trailing_zeros(),
            overlap: geometry.config.block_size as usize - PAGE,
            head: 0,
            head_windows: geometry.regions.blocks_start.div_ceil(bytes),
            mapped_bytes: AtomicUsize::new(0),
            paused_until: AtomicI64::new(0),
            addresses: [const { AtomicU32::new(0) }; MOST],
        };
        let head_bytes = windows.bytes_of(0, windows.head_windows);
        windows.head = map(file, 0, head_bytes)?;
        *windows.mapped_bytes.get_mut() = head_bytes;
        for (window, address) in windows.addresses[..windows.head_windows].iter().enumerate() {
            address.store(
                ((windows.head + window * bytes) / HUGE_PAGE) as u32,
                Relaxed,
            );
        }
        Ok(windows)
    }

    fn bytes_of(&self, first: usize, count: usize) -> usize {
        ((count << self.shift) + self.overlap).min(self.length - (first << self.shift))
    }

    #[inline]
    pub(super) fn head(&self) -> usize {
        self.head
    }

    #[inline]
    pub(super) fn number_of(&self, offset: usize) -> usize {
        offset >> self.shift
    }

    /// Where a byte of the segment is, if its window is mapped.
    #[inline]
    pub(super) fn find(&self, offset: usize) -> Option<*mut u8> {
        let start = self.addresses.get(self.number_of(offset))?.load(Acquire) as usize * HUGE_PAGE;
        (start != 0).then(|| (start + offset % (1 << self.shift)) as *mut u8)
    }

    pub(super) fn is_paused(&self) -> bool {
        let until = self.paused_until.load(Relaxed);
        until != 0 && Tick::now().0 < until
    }

    /// Maps the window of a byte. If another thread does too, one of them wins.
    #[cold]
    pub(super) fn open(&self, home: Option<&Home>, offset: usize) -> Option<()> {
        let window = self.number_of(offset);
        let entry = self
            .addresses
            .get(window)
            .filter(|_| offset < self.length && !self.is_paused())?;
        let length = self.bytes_of(window, 1);
        let try_to_map = || {
            // The program needs its address space more than we do.
            let needed = (self.mapped_bytes.load(Relaxed) + length) as u64 * 8;
            let allows = |resource| {
                getrlimit(resource)
                    .current
                    .is_none_or(|limit| limit >= needed)
            };
            let file = match home {
                _ if !allows(Resource::As) => return None,
                Some(home) => Some(home.reopen()?),
                None => allows(Resource::Data).then_some(None)?,
            };
            map(file.as_ref(), window << self.shift, length).ok()
        };
        let Some(start) = try_to_map() else {
            self.paused_until.store(Tick::now().0 + PAUSE, Relaxed);
            return None;
        };
        match entry.compare_exchange(0, (start / HUGE_PAGE) as u32, SeqCst, SeqCst) {
            Ok(_) => _ = self.mapped_bytes.fetch_add(length, Relaxed),
            // SAFETY: nobody has been told of this mapping.
            Err(_) => unsafe { unmap(start, length) },
        }
        Some(())
    }

    /// The head is last: its going tells the other processes that this one writes no more.
    fn mappings(&self) -> impl Iterator<Item = (usize, usize)> {
        let windows = self.addresses.iter().enumerate().skip(self.head_windows);
        let head = (self.head, self.bytes_of(0, self.head_windows));
        windows
            .map(|(window, address)| (window, address.load(SeqCst) as usize * HUGE_PAGE))
            .filter(|&(_, start)| start != 0)
            .map(|(window, start)| (start, self.bytes_of(window, 1)))
            .chain([head])
    }

    /// Puts zeroes in the place of all that is mapped, which other threads may still be using.
    pub(super) fn cover(&self) {
        for (start, length) in self.mappings() {
            let address = start as *mut c_void;
            // SAFETY: this replaces our own mapping, and zero is a valid value of everything in it.
            unsafe {
                let _ =
                    mm::mmap_anonymous(address, length, READ_WRITE, UNRESERVED | MapFlags::FIXED);
                let _ = mm::madvise(address, length, Advice::LinuxDontDump);
            }
        }
    }

    /// # Safety
    /// The windows must never be used or dropped again.
    pub(super) unsafe fn unmap(&self) {
        for (start, length) in self.mappings().filter(|_| self.head != 0) {
            // SAFETY: by the caller's word.
            unsafe { unmap(start, length) };
        }
    }
}

impl Drop for Windows {
    fn drop(&mut self) {
        // SAFETY: nobody else has them.
        unsafe { self.unmap() }
    }
}
