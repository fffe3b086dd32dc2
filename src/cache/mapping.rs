//! A mapped segment, seen as typed tables. All pointer arithmetic on it is here.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::ops::Range;
use std::slice;
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use pcc_policy::{Damaged, Policy};
use pcc_system::calls::{Fd, syscall};
use rustix::fs::{FallocateFlags, SeekFrom, seek};
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::files::FileEntry;
use crate::layout::{Geometry, Header, PAGE, Region};
use crate::lock::Locked;
use crate::pending::Pending;
use crate::presence::Token;
use crate::roster::{ProcessEntry, ProgramEntry};
use crate::segment::Home;
use crate::slots::SlotEntry;
use crate::word::{Link, Wide};
use crate::writes::Intent;

pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// One process's view of a cache.
pub struct Cache {
    /// Address space, with room to start the segment at a huge page.
    space: MmapRaw,
    start: usize,
    length: usize,
    geometry: Geometry,
    pub(crate) token: Token,
    /// `None` for a cache that is private to the process.
    pub(crate) home: Option<Home>,
    has_let_go: AtomicBool,
}

macro_rules! tables {
    ($($name:ident: $item:ty),*) => {$(
        #[inline]
        pub(crate) fn $name(&self) -> &[$item] {
            // SAFETY: the region was planned for this type, which consists of atomic integers.
            unsafe { self.table(self.geometry.regions.$name) }
        }
    )*};
}

impl Cache {
    /// Maps the segment's file, or without one, private memory.
    pub(crate) fn map(geometry: Geometry, shared: Option<(&Fd, Home)>) -> Result<Self, Errno> {
        let length = geometry.segment_bytes() as usize;
        let space = MmapOptions::new()
            .len(length + HUGE_PAGE)
            .no_reserve_swap()
            .map_anon();
        let space = MmapRaw::from(space.map_err(|_| Errno::NOMEM)?);
        let start = (space.as_mut_ptr() as usize).next_multiple_of(HUGE_PAGE);
        let (file, home) = shared.unzip();
        if let Some(file) = file {
            let (access, flags) = (
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::SHARED | MapFlags::FIXED,
            );
            // SAFETY: the range lies within `space`, which is ours and unused.
            unsafe { mm::mmap(start as *mut c_void, length, access, flags, file, 0) }?;
        }
        let cache = Self {
            space,
            start,
            length,
            geometry,
            token: Token::PRIVATE,
            home,
            has_let_go: AtomicBool::new(false),
        };

        // A child must not keep its parent's token alive, nor a core dump hold other files' data.
        for advice in [Advice::LinuxDontFork, Advice::LinuxDontDump] {
            cache.advise(0..length, advice)?;
        }
        Ok(cache)
    }

    #[inline]
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    #[inline]
    pub fn block_size(&self) -> usize {
        self.geometry.config.block_size as usize
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, which consists of atomic integers.
        unsafe { &*self.address(0).cast() }
    }

    /// # Safety
    /// The region must have been planned for `T`, and any bits must be a valid `T`.
    #[inline]
    unsafe fn table<T>(&self, region: Region) -> &[T] {
        // SAFETY: regions are aligned to 64 and lie within the mapping, which is as long as they need.
        unsafe { slice::from_raw_parts(self.address(region.start).cast(), region.count) }
    }

    tables!(intents: Intent, pending: Pending, processes: ProcessEntry, programs: ProgramEntry,
            block_buckets: Link, file_buckets: Link, slots: SlotEntry, files: FileEntry);

    pub(crate) fn notebook(&self, which: usize) -> (&[Link], &[Wide]) {
        let regions = &self.geometry.regions;
        // SAFETY: as in `tables`.
        unsafe {
            (
                self.table(regions.note_buckets[which]),
                self.table(regions.note_words[which]),
            )
        }
    }

    /// Where the blocks of `count` slots are. A slot that does not exist stands for the last one.
    #[inline]
    pub(crate) fn block_range(&self, first: u32, count: u32) -> Range<usize> {
        let slots = self.geometry.config.slots;
        let first = first.min(slots - 1);
        let start = self.geometry.regions.blocks_start + first as usize * self.block_size();
        start..start + count.min(slots - first) as usize * self.block_size()
    }

    #[inline]
    pub(crate) fn address(&self, offset: usize) -> *mut u8 {
        (self.start + offset) as *mut u8
    }

    fn advise(&self, range: Range<usize>, advice: Advice) -> Result<(), Errno> {
        let start = range.start / PAGE * PAGE;
        let length = range.end.min(self.length).saturating_sub(start);
        // SAFETY: the range is within our mapping, where any content is tolerated.
        unsafe { mm::madvise(self.address(start).cast(), length, advice) }
    }

    /// Puts memory behind a range: touching a hole in a full tmpfs would raise SIGBUS.
    pub(crate) fn back(&self, range: Range<usize>) -> bool {
        match self.advise(range.clone(), Advice::LinuxPopulateWrite) {
            // Before Linux 5.14.
            Err(Errno::INVAL) => self.home.as_ref().is_none_or(|home| {
                let (start, length) = (range.start as u64, range.len() as u64);
                home.reopen().is_some_and(|file| {
                    rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, start, length).is_ok()
                })
            }),
            result => result.is_ok(),
        }
    }

    /// Asks for one huge page for the part of the segment that `offset` is in, backing all of it.
    /// Unlike the setting for tmpfs, which is usually off, this needs no privilege. From Linux 6.1.
    pub(crate) fn make_huge(&self, offset: usize) -> bool {
        const MADV_COLLAPSE: usize = 25;
        let start = offset / HUGE_PAGE * HUGE_PAGE;
        // The kernel does not collapse a range that is all hole.
        start + HUGE_PAGE <= self.length && self.back(offset..offset + 1) && {
            // SAFETY: the range is within our mapping, and keeps its content.
            unsafe {
                syscall(
                    libc::SYS_madvise,
                    [self.start + start, HUGE_PAGE, MADV_COLLAPSE, 0, 0, 0],
                )
            }
            .is_ok()
        }
    }

    /// Whether the segment's file has no page at the offset.
    pub(crate) fn is_hole(&self, offset: usize) -> bool {
        let next_data = |file| seek(file, SeekFrom::Data(offset as u64));
        let is_hole = |home: &Home| {
            home.reopen().map(next_data).is_some_and(|next| {
                next.map_or_else(|error| error == Errno::NXIO, |next| next > offset as u64)
            })
        };
        self.home.as_ref().is_none_or(is_hole)
    }

    /// Gives a range's pages back, but for those of a huge page that I/O is using.
    pub(crate) fn unback(&self, range: Range<usize>) -> bool {
        let advice = if self.home.is_some() {
            Advice::LinuxRemove
        } else {
            Advice::LinuxDontNeed
        };
        self.advise(range, advice).is_ok()
    }

    /// Lets go of the segment while other threads may still be using it. They find zeroes in its
    /// place, and get neither a hit nor the lock.
    pub fn let_go(&self) {
        self.has_let_go.store(true, Ordering::SeqCst);
        let (address, length) = (self.address(0).cast::<c_void>(), self.length);
        let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: this replaces our own mapping, and zero is a valid value of everything in it.
        let _ = unsafe {
            mm::mmap_anonymous(address, length, ProtFlags::READ | ProtFlags::WRITE, flags)
        };
        let _ = self.advise(0..length, Advice::LinuxDontDump);
    }

    #[inline]
    pub(crate) fn has_let_go(&self) -> bool {
        self.has_let_go.load(Ordering::Acquire)
    }

    /// Frees the address space as well.
    ///
    /// # Safety
    /// The cache must never be used or dropped again.
    pub unsafe fn unmap(&self) {
        // SAFETY: by the caller's word.
        let _ = unsafe { mm::munmap(self.space.as_mut_ptr().cast(), self.space.len()) };
    }
}

impl Locked<'_> {
    /// The policy's tables, and its records of the slots in use.
    pub(crate) fn policy_memory(&mut self) -> (&mut [u8], &mut [u8]) {
        let Geometry {
            config, regions, ..
        } = &self.cache.geometry;
        let record_bytes = self.slots_used() as usize * config.record_bytes();
        let (tables, records) = (regions.policy_tables, regions.policy_records);
        // SAFETY: the regions are disjoint and within the mapping, and only the holder of the
        // lock touches them.
        unsafe {
            (
                slice::from_raw_parts_mut(self.cache.address(tables.start), tables.count),
                slice::from_raw_parts_mut(
                    self.cache.address(records.start),
                    record_bytes.min(records.count),
                ),
            )
        }
    }

    pub(crate) fn policy(&mut self) -> Result<Policy<'_>, Damaged> {
        let config = &self.cache.geometry.config;
        let (tables, records) = self.policy_memory();
        Policy::open(config, tables, records)
    }
}
