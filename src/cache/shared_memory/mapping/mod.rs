//! A mapped segment, lent out region by region. All pointer arithmetic on it is here.

mod ledger_area;
mod windows;

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::ops::Range;
use std::slice;
use std::sync::atomic::{AtomicBool, Ordering};

use pcc_system::calls::{Fd, syscall};
use rustix::fs::{FallocateFlags, SeekFrom, seek};
use rustix::io::Errno;
use rustix::mm::{self, Advice};

pub(super) use self::ledger_area::LedgerArea;

pub(crate) use self::windows::HUGE_PAGE;
use self::windows::Windows;
use crate::shared_memory::home::Home;
use crate::shared_memory::integers::{Link, Shared, Wide};
use crate::shared_memory::layout::{self, Geometry, Header, PAGE, Region};
use crate::shared_memory::liveness::{Token, claim_token, has_died};

/// Enough to walk the page tables and set the processor's own prefetcher going.
const PREFETCH_LINES: usize = 8;

/// One process's view of a segment.
pub(crate) struct Segment {
    windows: Windows,
    geometry: Geometry,
    token: Token,
    /// `None` for a cache that is private to the process.
    home: Option<Home>,
    ledger: LedgerArea,
    has_let_go: AtomicBool,
}

macro_rules! tables {
    ($($name:ident: $bytes:expr),*) => {$(
        #[inline]
        pub(crate) fn $name<T: Shared>(&self) -> &[T] {
            const { assert!(size_of::<T>() == $bytes) };
            // SAFETY: the region was planned for items of this size.
            unsafe { self.table(self.geometry.regions.$name) }
        }
    )*};
}

impl Segment {
    /// Maps the segment's file, or without one, private memory.
    pub(super) fn map(geometry: Geometry, shared: Option<(&Fd, Home)>) -> Result<Self, Errno> {
        let (file, home) = shared.unzip();
        let mut segment = Self {
            windows: Windows::new(&geometry, file)?,
            geometry,
            token: Token::PRIVATE,
            home,
            ledger: LedgerArea::default(),
            has_let_go: AtomicBool::new(false),
        };
        if let Some(file) = file {
            segment.token = claim_token(&segment.header().lock.last_token, file)?;
        }
        Ok(segment)
    }

    #[inline]
    pub(crate) fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    #[inline]
    pub(crate) fn block_size(&self) -> usize {
        self.geometry.config.block_size as usize
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, which consists of atomic integers.
        unsafe { &*self.address(0).cast() }
    }

    /// # Safety
    /// The region must have been planned for items of the size of `T`.
    #[inline]
    unsafe fn table<T: Shared>(&self, region: Region) -> &[T] {
        // SAFETY: regions are aligned to 64 and lie within the mapping, which is as long as they need.
        unsafe { slice::from_raw_parts(self.address(region.start).cast(), region.count) }
    }

    tables!(intents: layout::INTENT_BYTES, pending: layout::PENDING_BYTES,
            processes: layout::PROCESS_BYTES, programs: layout::PROGRAM_BYTES,
            block_buckets: size_of::<Link>(), file_buckets: size_of::<Link>(),
            copies: layout::COPY_BYTES, slots: layout::SLOT_BYTES, files: layout::FILE_BYTES);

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

    /// Where a byte of the bookkeeping is.
    #[inline]
    pub(crate) fn address(&self, offset: usize) -> *mut u8 {
        (self.windows.head() + offset) as *mut u8
    }

    /// Where a slot's block is, if this process has mapped it.
    #[inline]
    pub(crate) fn block_address(&self, slot: u32) -> Option<*mut u8> {
        self.windows.find(self.block_range(slot, 1).start)
    }

    /// Whether the second slot's block follows the first one's in memory.
    #[inline]
    pub(crate) fn are_adjacent(&self, slot: u32, next: u32) -> bool {
        let window = |slot| self.windows.number_of(self.block_range(slot, 1).start);
        slot.wrapping_add(1) == next && window(slot) == window(next)
    }

    /// Where a byte is, after mapping it if need be. That may hold a descriptor for a moment.
    fn reach(&self, offset: usize) -> Option<*mut u8> {
        if self.windows.find(offset).is_none() && !self.has_let_go() {
            self.windows.open(self.home.as_ref(), offset)?;
            // Whoever let go meanwhile may not have seen the new window.
            if self.has_let_go.load(Ordering::SeqCst) {
                self.windows.cover();
            }
        }
        self.windows.find(offset)
    }

    pub(crate) fn reach_block(&self, slot: u32) -> Option<*mut u8> {
        self.reach(self.block_range(slot, 1).start)
    }

    /// Whether a block could not be mapped a moment ago.
    pub(crate) fn is_out_of_reach(&self) -> bool {
        self.windows.is_paused()
    }

    /// Starts fetching a block from main memory, from a byte within it.
    #[inline]
    pub(crate) fn prefetch_block(&self, slot: u32, within: usize) {
        let Some(start) = self
            .block_address(slot)
            .map(|block| block.wrapping_add(within))
        else {
            return;
        };
        for line in 0..PREFETCH_LINES {
            // SAFETY: a prefetch cannot fault.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(line * 64).cast()) };
        }
    }

    /// Zeroes a block past its first `filled` bytes. For the slot's filler, once it has memory.
    pub(crate) fn zero_block_from(&self, slot: u32, filled: usize) {
        let filled = filled.min(self.block_size());
        if let Some(block) = self.block_address(slot) {
            // SAFETY: the bytes are within a block, where any content is tolerated.
            unsafe { block.add(filled).write_bytes(0, self.block_size() - filled) };
        }
    }

    /// The range is of the bookkeeping, or of adjacent blocks.
    fn advise(&self, range: Range<usize>, advice: Advice) -> Result<(), Errno> {
        let start = range.start / PAGE * PAGE;
        let address = self.reach(start).ok_or(Errno::NOMEM)?;
        let end = range.end.min(self.geometry.segment_bytes() as usize);
        // SAFETY: the range is within one of our mappings, where any content is tolerated.
        unsafe { mm::madvise(address.cast(), end.saturating_sub(start), advice) }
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
        let is_ready = start + HUGE_PAGE <= self.geometry.segment_bytes() as usize
            && self.back(offset..offset + 1);
        self.windows
            .find(start)
            .filter(|_| is_ready)
            .is_some_and(|address| {
                let arguments = [address as usize, HUGE_PAGE, MADV_COLLAPSE, 0, 0, 0];
                // SAFETY: the range is within one of our mappings, and keeps its content.
                unsafe { syscall(libc::SYS_madvise, arguments) }.is_ok()
            })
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

    /// Gives the pages of adjacent blocks back, but for those of a huge page that I/O is using. Nobody
    /// may be copying from them.
    pub(crate) fn unback(&self, range: Range<usize>) -> bool {
        match (&self.home, self.windows.find(range.start)) {
            (Some(_), Some(_)) => self.advise(range, Advice::LinuxRemove).is_ok(),
            (Some(home), None) => {
                !self.has_let_go() && home.punch(&(range.start as u64..range.end as u64))
            }
            (None, Some(_)) => self.advise(range, Advice::LinuxDontNeed).is_ok(),
            (None, None) => true,
        }
    }

    /// Lets go of the segment while other threads may still be using it. They find zeroes in its
    /// place, and get neither a hit nor the lock.
    pub(crate) fn let_go(&self) {
        self.has_let_go.store(true, Ordering::SeqCst);
        self.ledger.let_go();
        self.windows.cover();
    }

    #[inline]
    pub(crate) fn has_let_go(&self) -> bool {
        self.has_let_go.load(Ordering::Acquire)
    }

    /// Whether all that was written to blocks so far has reached the shared pages. The windows are covered
    /// before the head, so a block's state can still be changed when its bytes no longer can.
    pub(crate) fn has_kept_writes(&self) -> bool {
        std::sync::atomic::fence(Ordering::SeqCst);
        !self.has_let_go()
    }

    /// Frees the address space as well.
    ///
    /// # Safety
    /// The cache must never be used or dropped again.
    pub(crate) unsafe fn unmap(&self) {
        // SAFETY: by the caller's word.
        unsafe {
            self.windows.unmap();
            self.ledger.unmap();
        }
    }

    pub(super) fn ledger_area(&self) -> (&LedgerArea, Option<&Home>) {
        (&self.ledger, self.home.as_ref())
    }

    /// Gives the memory of any job's ledger back.
    pub(crate) fn punch_ledger(&self, bytes: &Range<u64>) {
        self.home.as_ref().map(|home| home.punch(bytes));
    }

    /// This process's.
    #[inline]
    pub(crate) fn token(&self) -> Token {
        self.token
    }

    /// True only with the kernel's word for it.
    pub(crate) fn is_gone(&self, token: Token) -> bool {
        token != self.token && has_died(self.home.as_ref(), token)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.home.is_some()
    }

    pub(crate) fn is_current(&self) -> bool {
        if self.is_retired() {
            // Whoever retired it may have died before removing it.
            self.retire();
            return false;
        }
        let Some(lost) = self.home.as_ref().filter(|home| !home.is_there()) else {
            return !self.has_let_go();
        };
        // Those who have not noticed yet would miss the writes that we now tell elsewhere.
        if lost.was_deleted() {
            self.header().status.retired.set(1);
        }
        false
    }

    /// A retired segment gives no hits.
    #[inline]
    pub(crate) fn is_retired(&self) -> bool {
        self.header().status.retired.get() != 0
    }

    /// Ends this segment for everybody. Its users move to a new one.
    pub(crate) fn retire(&self) {
        self.header().status.retired.set(1);
        if let Some(home) = &self.home {
            home.remove();
        }
    }

    /// Turns hits off at once. The next holder of the lock does the work.
    pub(crate) fn ask_for_wipe(&self) {
        self.header()
            .status
            .wipes_asked
            .update(|asked| asked.wrapping_add(1));
    }

    #[inline]
    pub(crate) fn awaits_wipe(&self) -> bool {
        let status = &self.header().status;
        status.wipes_done.get() != status.wipes_asked.get()
    }
}
