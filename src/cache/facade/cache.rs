//! All that can be done without holding the lock.

use std::ops::Range;

use pcc_policy::{FileId, Signature};
use pcc_settings::Settings;
use pcc_system::clock::Tick;
use pcc_system::memory::Allowance;

use crate::facade::locked::Locked;
use crate::operations::fill::{self, Run};
use crate::operations::hit::{self, Guess, Hit, MAX_COPY};
use crate::operations::inspect::{self, FileRow, SiteFrame, Snapshot};
use crate::operations::write::{self, Writing};
use crate::operations::{bind, ledger, wipe};
use crate::shared_memory::attach::{self, Refusal};
use crate::shared_memory::layout::Geometry;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::pending::PendingRing;
use crate::tables::blocks::slots::Slots;
use crate::tables::files::{FileHandle, FileKey, Files, Known, Stamp};
use crate::tables::intents::Intents;
use crate::tables::mapped_files::MappedFiles;
use crate::tables::notes::{Note, Notes};

/// One process's view of a cache.
pub struct Cache {
    segment: Segment,
}

impl Cache {
    /// Opens the cache that the settings name, creating it if need be.
    #[inline]
    pub fn attach(settings: &Settings) -> Result<Self, Refusal> {
        attach::attach(settings).map(|segment| Self { segment })
    }

    /// Opens the shared cache that the settings name, if it exists.
    #[inline]
    pub fn open(settings: &Settings) -> Result<Self, Refusal> {
        attach::open(settings).map(|segment| Self { segment })
    }

    #[inline]
    pub fn geometry(&self) -> &Geometry {
        self.segment.geometry()
    }

    #[inline]
    pub fn block_size(&self) -> usize {
        self.segment.block_size()
    }

    /// Whether this is still the segment that a new process would find. Costs a system call.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.segment.is_current()
    }

    /// A retired segment gives no hits.
    #[inline]
    pub fn is_retired(&self) -> bool {
        self.segment.is_retired()
    }

    /// Ends this segment for everybody. Its users move to a new one.
    #[inline]
    pub fn retire(&self) {
        self.segment.retire()
    }

    /// Lets go of the segment while other threads may still be using it. They find zeroes in its
    /// place, and get neither a hit nor the lock.
    #[inline]
    pub fn let_go(&self) {
        self.segment.let_go()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Locked<'_>> {
        wipe::try_lock(&self.segment).map(Locked::new)
    }

    /// `None` if the holder is stopped or very slow. Do without the cache then.
    #[inline]
    pub fn lock(&self) -> Option<Locked<'_>> {
        wipe::lock(&self.segment).map(Locked::new)
    }

    /// Turns hits off at once. The next holder of the lock does the work.
    #[inline]
    pub fn ask_for_wipe(&self) {
        self.segment.ask_for_wipe()
    }

    /// Looks a file up without the lock. A change to its bucket may hide it.
    #[inline]
    pub fn known(&self, key: FileKey) -> Option<Known> {
        Files::of(&self.segment).known(key)
    }

    /// False only if the file certainly has no entry.
    #[inline]
    pub fn may_know(&self, key: FileKey) -> bool {
        Files::of(&self.segment).may_know(key)
    }

    /// The file's size as the cache knows it, unless its blocks have been forgotten.
    #[inline]
    pub fn size_of(&self, handle: FileHandle) -> Option<u64> {
        Files::of(&self.segment).size_of(handle)
    }

    /// Forgets a file's blocks, and if the lock cannot be had, everything.
    #[inline]
    pub fn forget(&self, key: FileKey) {
        bind::forget_or_wipe(&self.segment, key)
    }

    /// Hands `copy` the address and length of a start of `bytes`, which count from the start of
    /// `block`: as many blocks as lie side by side, since one long copy is faster than several.
    /// Whatever it copied is right if this returns hits, one for each block, and garbage otherwise:
    /// a slot may have been reused meanwhile.
    #[inline]
    pub fn read_blocks<'a>(
        &self,
        file: FileHandle,
        block: u32,
        guess: Guess,
        bytes: Range<usize>,
        hits: &'a mut [Hit; MAX_COPY],
        copy: impl FnOnce(*const u8, usize),
    ) -> Option<&'a [Hit]> {
        hit::read_blocks(&self.segment, file, block, guess, bytes, hits, copy)
    }

    /// Starts fetching a block from main memory, for a `read_blocks` that is soon to come.
    #[inline]
    pub fn prefetch(&self, file: FileHandle, byte: u64) -> Guess {
        hit::prefetch(&self.segment, file, byte)
    }

    /// Whether the block could be read now.
    #[inline]
    pub fn is_ready(&self, file: FileHandle, block: u32) -> bool {
        hit::is_ready(&self.segment, file, block)
    }

    /// For a block that is ready, and that `read_blocks` did not give: this process may have yet to map
    /// it. False if it cannot. Holds a descriptor for a moment.
    pub fn prepare_hit(&self, file: FileHandle, block: u32) -> bool {
        hit::prepare_hit(&self.segment, file, block)
    }

    /// Whether this process could not map a block a moment ago. A fill would evict for nothing.
    #[inline]
    pub fn is_out_of_reach(&self) -> bool {
        self.segment.is_out_of_reach()
    }

    /// Maps every block that has memory, which cannot be done once the segment has lost its name.
    pub(crate) fn reach_all(&self) {
        (0..Slots::of(&self.segment).used()).for_each(|slot| _ = self.segment.reach_block(slot));
    }

    /// Whether the block is there, or on its way.
    #[inline]
    pub fn holds(&self, file: FileHandle, block: u32) -> bool {
        hit::holds(&self.segment, file, block)
    }

    /// Puts huge pages behind the parts of the segment that the run is the first to reach, which may
    /// take a few MiB more than the run needs. A hit then misses the TLB far less, and a new process
    /// maps the cache twenty times as fast. False if the kernel would not.
    #[inline]
    pub fn prefer_huge_pages(&self, run: &Run) -> bool {
        fill::prefer_huge_pages(&self.segment, run)
    }

    /// Puts memory behind the run's new slots. If that fails, `abandon` the run.
    #[inline]
    pub fn prepare(&self, run: &Run) -> bool {
        fill::prepare(&self.segment, run)
    }

    /// Where to read to, in file order.
    #[inline]
    pub fn buffers<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = (*mut u8, usize)> + 'a {
        fill::buffers(&self.segment, run)
    }

    /// Makes the run's blocks visible, except those that a write has overtaken. `length` bytes were
    /// read, and the file ends there if that is less than the run holds.
    #[inline]
    pub fn publish(&self, run: &mut Run, length: usize) {
        fill::publish(&self.segment, run, length)
    }

    /// Gives up a run that no I/O is writing to.
    #[inline]
    pub fn abandon(&self, run: &mut Run) {
        fill::abandon(&self.segment, run)
    }

    /// Whether somebody is filling the block now.
    #[inline]
    pub fn is_filling(&self, file: FileHandle, block: u32) -> bool {
        fill::is_filling(&self.segment, file, block)
    }

    /// The most blocks that one stream should read ahead. They take the place of blocks that would
    /// have hit, so this is about 2% of the cache.
    #[inline]
    pub fn max_lead(&self) -> u32 {
        PendingRing::of(&self.segment).max_lead()
    }

    /// The most blocks in one request for a read that is waiting for all of them.
    #[inline]
    pub fn max_demand(&self) -> u32 {
        PendingRing::of(&self.segment).max_demand()
    }

    /// How many more blocks may get memory; if negative, how many should lose theirs.
    #[inline]
    pub fn room(&self) -> i64 {
        i64::from(self.geometry().config.slots) - i64::from(Slots::of(&self.segment).backed())
    }

    /// Whether this many slots seem to have memory and no block.
    #[inline]
    pub fn has_empty_slots(&self, count: u32) -> bool {
        Slots::of(&self.segment).has_empty(count)
    }

    /// Whether one more file seems to fit into the table of files.
    #[inline]
    pub fn has_place_for_file(&self) -> bool {
        Files::of(&self.segment).has_place()
    }

    /// How many more blocks may get memory at this job's expense.
    #[inline]
    pub fn room_for(&self, job: Allowance) -> u32 {
        ledger::room_for(&self.segment, job)
    }

    /// How many blocks the job should give back, since more processes have page tables for them.
    #[inline]
    pub fn overdraft(&self, job: Allowance) -> u32 {
        ledger::overdraft(&self.segment, job)
    }

    /// Whether any job has ever kept a ledger of all its memory.
    #[inline]
    pub fn has_full_ledger(&self) -> bool {
        self.segment.header().status.has_full_ledger.get() != 0
    }

    /// Whether any of the segment's memory was taken at this job's expense.
    pub fn is_charged_to(&self, job: Allowance) -> bool {
        ledger::is_charged(&self.segment, job)
    }

    /// A filter of the inodes that have a write lease, unless it is out of date.
    pub fn leases(&self, now: Tick) -> Option<u64> {
        let [until, filter] = &self.segment.header().leases;
        (now.0 < until.get() as i64).then(|| filter.get())
    }

    pub fn set_leases(&self, filter: u64, until: Tick) {
        let words = &self.segment.header().leases;
        words[1].set(filter);
        words[0].set(until.0 as u64);
    }

    /// Whether writers have to tell the cache, whichever coherence they use themselves.
    #[inline]
    pub fn has_open_users(&self) -> bool {
        Intents::of(&self.segment).has_open_users()
    }

    /// Called before a process relies on `open` coherence. The first one waits until every writer
    /// has noticed, and until the users of a deleted predecessor have left that.
    #[inline]
    pub fn admit_open_user(&self) {
        Intents::of(&self.segment).admit_open_user()
    }

    /// Announces a change to `bytes` of the file. `look` gives the file's stamp as it is now.
    #[inline]
    pub fn begin_write(
        &self,
        stamp: &Stamp,
        bytes: Range<u64>,
        look: impl FnOnce() -> Option<Stamp>,
    ) -> Option<Writing<'_>> {
        write::begin_write(&self.segment, stamp, bytes, look)
    }

    #[inline]
    pub fn mark_mapped(&self, key: FileKey) {
        write::mark_mapped(&self.segment, key)
    }

    /// For a process whose mappings are older than its attachment.
    #[inline]
    pub fn mark_all_mapped(&self, files: &MappedFiles) {
        write::mark_all_mapped(&self.segment, files)
    }

    #[inline]
    pub fn may_be_mapped(&self, key: FileKey) -> bool {
        MappedFiles::of(&self.segment).may_contain(key)
    }

    #[inline]
    pub fn has_note(&self, note: Note) -> bool {
        Notes::of(&self.segment).has(note)
    }

    /// Small files are named only while there is plenty of room, so that large ones stay named.
    #[inline]
    pub fn wants_name(&self, file: FileId, size: u64) -> bool {
        Notes::of(&self.segment).wants_name(file, size)
    }

    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        inspect::snapshot(&self.segment)
    }

    /// The files that have blocks in the cache.
    #[inline]
    pub fn resident_files(&self) -> Vec<FileRow> {
        inspect::resident_files(&self.segment)
    }

    /// A signature's call stack, innermost first, if it is still noted.
    #[inline]
    pub fn call_stack(&self, signature: Signature) -> Option<Vec<SiteFrame>> {
        inspect::call_stack(&self.segment, signature)
    }

    /// Frees the address space as well.
    ///
    /// # Safety
    /// The cache must never be used or dropped again.
    #[allow(unsafe_code)]
    pub unsafe fn unmap(&self) {
        // SAFETY: by the caller's word.
        unsafe { self.segment.unmap() }
    }

    #[cfg(test)]
    pub(crate) fn segment(&self) -> &Segment {
        &self.segment
    }
}
