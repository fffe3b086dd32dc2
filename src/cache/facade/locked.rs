//! All that needs the lock.

use std::ops::Range;

use pcc_ledger::Ledger;
use pcc_policy::{Damaged, Learned, Signature, SignatureInfo};
use pcc_system::memory::Allowance;

use crate::counters::Counters;
use crate::operations::check::{self, Checked};
use crate::operations::fill::{self, Obstacle, Run, Span};
use crate::operations::hit::{self, Use};
use crate::operations::inspect::{self, SiteFrame};
use crate::operations::ledger::JobRow;
use crate::operations::{bind, evict, ledger};
use crate::shared_memory::lock::Held;
use crate::tables::files::{FileHandle, FileKey, Known, Stamp};
use crate::tables::notes::{Note, Notes};
use crate::tables::processes::{Member, Processes};

/// The lock, held. The caller keeps signal handlers from running meanwhile.
pub struct Locked<'a> {
    held: Held<'a>,
}

impl<'a> Locked<'a> {
    #[inline]
    pub(super) fn new(held: Held<'a>) -> Self {
        Self { held }
    }

    /// Enters this process. With every row taken by the living, it goes without one.
    #[inline]
    pub fn join(&mut self, pid: u32, program_name: &[u8]) -> Member {
        Processes::of(self.held.segment()).join(&mut self.held, pid, program_name)
    }

    #[inline]
    pub fn leave(&mut self, member: &Member) {
        Processes::of(self.held.segment()).leave(member)
    }

    /// Adds to the process's, its program's and the cache's counters.
    #[inline]
    pub fn count(&mut self, member: &Member, counters: &Counters) {
        Processes::of(self.held.segment()).count(member, counters);
    }

    #[inline]
    pub fn zero_counters(&mut self) {
        Processes::of(self.held.segment()).zero_counters()
    }

    /// Finds or makes the entry for this very version of a file, as `strict` coherence needs it.
    #[inline]
    pub fn bind_exactly(&mut self, stamp: &Stamp) -> Option<Known> {
        bind::bind_exactly(&mut self.held, stamp)
    }

    /// Finds or makes a file's entry, as `open` coherence needs it: a change is excused while one of
    /// our own writes is under way. `look_again` is asked under the lock, when no write can end.
    #[inline]
    pub fn bind_trusting(
        &mut self,
        stamp: &Stamp,
        look_again: impl FnOnce() -> Option<Stamp>,
    ) -> Option<Known> {
        bind::bind_trusting(&mut self.held, stamp, look_again)
    }

    /// Gives up a file's blocks, and says how many there were.
    #[inline]
    pub fn forget(&mut self, key: FileKey) -> u32 {
        bind::forget(&mut self.held, key)
    }

    /// Gives up the blocks `first..=last` of a file.
    #[inline]
    pub fn forget_blocks(&mut self, key: FileKey, blocks: (u32, u32)) {
        bind::forget_blocks(&mut self.held, key, blocks)
    }

    /// Frees all that dead processes hold, without waiting for the hand to come by.
    #[inline]
    pub fn reap(&mut self) {
        bind::reap(&mut self.held)
    }

    /// Reserves a start of the span, stopping before a block that is there and may not be bridged.
    /// `growth` is how many blocks of new memory may be taken, and is counted down.
    #[inline]
    pub fn reserve(
        &mut self,
        file: FileHandle,
        span: Span,
        growth: &mut u32,
        run: &mut Run,
    ) -> Result<(), Obstacle> {
        fill::reserve(&mut self.held, file, span, growth, run)
    }

    /// Takes a block away from a filler that is too slow, so that it can be reserved again.
    #[inline]
    pub fn overtake(&mut self, file: FileHandle, block: u32) {
        fill::overtake(&mut self.held, file, block)
    }

    /// Gives a batch of references to the policy, and counts their classes.
    #[inline]
    pub fn apply(&mut self, member: &Member, uses: &[Use], counters: &mut Counters) {
        hit::apply(&mut self.held, member, uses, counters)
    }

    /// Frees those of the blocks that this process read ahead and nobody used, without waiting for the hand.
    #[inline]
    pub fn discard_unused(&mut self, file: FileHandle, blocks: Range<u32>) {
        evict::discard_unused(&mut self.held, file, blocks)
    }

    /// Returns the memory of up to `wanted` blocks to the system, and says how many it was.
    #[inline]
    pub fn give_back(&mut self, wanted: u32) -> u32 {
        evict::give_back(&mut self.held, wanted)
    }

    /// Notes that the job has given memory to some blocks.
    pub fn charge(&mut self, job: Allowance, blocks: u32) {
        ledger::charge(&mut self.held, job, blocks)
    }

    /// Gives back the memory of up to `wanted` of the blocks that the job was charged for.
    pub fn discharge(&mut self, job: Allowance, wanted: u32) {
        ledger::discharge(&mut self.held, job, wanted)
    }

    /// Sees to it that the job has the ledger that it needs after reading `disk_bytes` more, and says
    /// whether that covers all its memory. `None` if there is no space for one.
    pub fn prepare_ledger(&mut self, job: Allowance, disk_bytes: u64) -> Option<bool> {
        ledger::prepare(&mut self.held, job, disk_bytes)
    }

    /// Runs a step on the job's ledger, if it has one. A ledger that is damaged will be empty next time.
    pub fn with_ledger<T>(
        &mut self,
        job: Allowance,
        step: impl FnOnce(&mut Ledger) -> Result<T, Damaged>,
    ) -> Option<Result<T, Damaged>> {
        ledger::with_ledger(&mut self.held, job, step)
    }

    /// Runs a step on every job's ledger, the latest first. It allocates, and mends nothing.
    pub fn visit_ledgers<T>(
        &mut self,
        step: impl FnMut(JobRow, &mut Ledger) -> Result<T, Damaged>,
    ) -> Result<Vec<T>, Damaged> {
        ledger::visit_all(&mut self.held, step)
    }

    /// Gives the memory of every job's ledger back.
    pub fn remove_ledgers(&mut self) {
        ledger::remove_all(&mut self.held)
    }

    #[inline]
    pub fn write_note(&mut self, note: Note, bytes: &[u8]) {
        Notes::of(self.held.segment()).write(note, bytes)
    }

    /// What the policy has learned of each signature.
    #[inline]
    pub fn signatures(&mut self) -> Vec<SignatureInfo> {
        inspect::signatures(&mut self.held)
    }

    /// Notes the call stack of a signature that no process has used here yet.
    #[inline]
    pub fn note_call_stack(&mut self, signature: Signature, frames: &[SiteFrame]) {
        inspect::note_call_stack(&mut self.held, signature, frames)
    }

    /// Tells the policy what an earlier run learned. False if the cache was damaged, and is now empty.
    #[inline]
    pub fn teach(&mut self, signature: Signature, learned: &Learned) -> bool {
        inspect::teach(&mut self.held, signature, learned)
    }

    /// Names the first invariant that does not hold. Changes nothing.
    #[inline]
    pub fn check(&mut self) -> Result<Checked, Damaged> {
        check::check(&mut self.held)
    }
}
