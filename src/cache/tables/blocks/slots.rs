//! A slot's states, and where free slots come from and go.
//!
//! ```text
//!           reserve           publish          a write begins
//!   Free ───────────▶ Filling ───────▶ Valid ◀────────────────▶ Stale
//!    ▲                   │ discard       │      it has ended      │
//!    │                   ▼               │                        │
//!    ├──────────────── Doomed            │ evict, discard         │ discard
//!    │  its filler let go or died        │                        │
//!    ╰───────────────────────────────────┴────────────────────────╯
//! ```

use pcc_policy::Damaged;

use crate::shared_memory::integers::{Link, Word, shared_struct, view};
use crate::shared_memory::liveness::Token;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::{HUGE_PAGE, Segment};
use crate::tables::blocks::copies::Copies;
use crate::tables::chains;
use crate::tables::processes::LastUser;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Free,
    Filling,
    Valid,
    /// In the index, but a write to the block is under way.
    Stale,
    /// Out of the index, but its filler may still write to it.
    Doomed,
}

/// A phase, two flags, and a version that moves whenever the slot's bytes may.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct State(u32);

impl State {
    const PHASE: u32 = 0b111;
    /// Filled, and not yet used by anybody.
    pub(crate) const UNUSED: u32 = 1 << 3;
    /// The block has memory behind it.
    pub(crate) const BACKED: u32 = 1 << 4;
    const VERSION_SHIFT: u32 = 5;

    #[inline]
    pub(crate) fn phase(self) -> Phase {
        match self.0 & Self::PHASE {
            0 => Phase::Free,
            1 => Phase::Filling,
            2 => Phase::Valid,
            3 => Phase::Stale,
            _ => Phase::Doomed,
        }
    }

    #[inline]
    pub(crate) fn version(self) -> u32 {
        self.0 >> Self::VERSION_SHIFT
    }

    #[inline]
    pub(crate) fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }

    fn with(self, flag: u32, on: bool) -> Self {
        Self(if on { self.0 | flag } else { self.0 & !flag })
    }

    fn in_phase(self, phase: Phase) -> Self {
        Self(self.0 & !Self::PHASE | phase as u32)
    }

    fn next_version(self) -> Self {
        Self(self.0.wrapping_add(1 << Self::VERSION_SHIFT))
    }
}

shared_struct! {
    pub(crate) struct SlotEntry {
        state: Word,
        /// A position in the file table.
        file: Word,
        block: Word,
        /// The next slot in the bucket, or on the free list.
        next: Link,
        /// The token of the process that fills it. Once the policy has the block, a `LastUser`.
        user: Word,
    }
}

impl SlotEntry {
    #[inline]
    pub(crate) fn state(&self) -> State {
        State(self.state.get())
    }

    #[inline]
    pub(crate) fn file(&self) -> u32 {
        self.file.get()
    }

    #[inline]
    pub(crate) fn block(&self) -> u32 {
        self.block.get()
    }

    #[inline]
    pub(super) fn next(&self) -> &Link {
        &self.next
    }

    pub(super) fn set_key(&self, file: u32, block: u32) {
        self.file.set(file);
        self.block.set(block);
    }

    /// Names no process once the policy has the block.
    pub(crate) fn filler(&self) -> Token {
        Token(self.user.get())
    }

    /// `None` for a slot that the policy does not have.
    pub(crate) fn last_user(&self) -> Option<LastUser> {
        LastUser::decode(self.user.get())
    }

    #[inline]
    pub(crate) fn set_last_user(&self, user: LastUser) {
        // Writing the same again would take the cache line from other readers.
        if self.user.get() != user.encode() {
            self.user.set(user.encode());
        }
    }

    /// For a block that the policy has let go of.
    pub(crate) fn clear_last_user(&self) {
        self.user.set(0);
    }

    /// Hands a free slot to a filler. A bridge is doomed from the start.
    pub(crate) fn reserve(&self, filler: Token, is_bridge: bool) -> State {
        let state = self.state().in_phase(if is_bridge {
            Phase::Doomed
        } else {
            Phase::Filling
        });
        self.user.set(filler.0);
        self.state.set(state.0);
        state
    }

    /// Needs no lock. False if the slot has been doomed since it was reserved.
    pub(crate) fn publish(&self, reserved: State) -> bool {
        let valid = reserved.in_phase(Phase::Valid).with(State::UNUSED, true);
        self.state.replace(reserved.0, valid.0)
    }

    /// The filler's word that it writes to the slot no more. Needs no lock.
    pub(crate) fn disown(&self, filler: Token) {
        self.user.replace(filler.0, Token::NOBODY.0);
    }

    /// Of several readers, one gets `seen` back, and the others the state of a used block. Needs no lock.
    #[inline]
    pub(crate) fn claim_first_use(&self, seen: State) -> State {
        let used = seen.with(State::UNUSED, false);
        if self.state.replace(seen.0, used.0) {
            seen
        } else {
            used
        }
    }

    pub(crate) fn make_stale(&self) {
        self.state
            .update(|state| State(state).in_phase(Phase::Stale).next_version().0);
    }

    /// For a stale block that has the written bytes now.
    pub(crate) fn make_valid(&self) {
        self.state.set(self.state().in_phase(Phase::Valid).0);
    }

    /// Keeps a fill from being published. False if the slot is not being filled.
    pub(crate) fn doom(&self) -> bool {
        let state = self.state();
        state.phase() == Phase::Filling
            && self.state.replace(state.0, state.in_phase(Phase::Doomed).0)
    }
}

/// Slots get their bookkeeping this many at a time.
pub(crate) const SLOT_CHUNK: u32 = 512;
/// Whenever this many more bytes of blocks are in use, their bookkeeping moves to huge pages.
const BOOKKEEPING_STEP: usize = 64 << 20;

shared_struct! {
    struct Head {
        used: Word,
        /// Slots whose block has memory behind it.
        backed: Word,
        free_backed: Link,
        free_bare: Link,
    }
}

/// The slots, their free lists, and the memory behind their blocks.
#[derive(Clone, Copy)]
pub(crate) struct Slots<'a> {
    segment: &'a Segment,
}

impl<'a> Slots<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn head(self) -> &'a Head {
        view(&self.segment.header().guarded.slots)
    }

    #[inline]
    fn entries(self) -> &'a [SlotEntry] {
        self.segment.slots()
    }

    #[inline]
    pub(crate) fn get(self, slot: u32) -> Result<&'a SlotEntry, Damaged> {
        self.entries()
            .get(slot as usize)
            .ok_or(Damaged("a slot number is out of range"))
    }

    /// How many have ever had a block.
    #[inline]
    pub(crate) fn used(self) -> u32 {
        self.head()
            .used
            .get()
            .min(self.segment.geometry().config.slots)
    }

    pub(crate) fn used_entries(self) -> &'a [SlotEntry] {
        &self.entries()[..self.used() as usize]
    }

    pub(crate) fn is_overrun(self) -> bool {
        self.used() != self.head().used.get()
    }

    pub(crate) fn backed(self) -> u32 {
        self.head().backed.get()
    }

    pub(crate) fn take_backed(self) -> Result<Option<u32>, Damaged> {
        self.pop(&self.head().free_backed)
    }

    /// Takes a slot whose block has no memory yet.
    pub(crate) fn take_bare(self, held: &mut Held) -> Result<Option<u32>, Damaged> {
        Ok(self
            .pop(&self.head().free_bare)?
            .or_else(|| self.new_slot(held)))
    }

    /// Whether this many slots seem to have memory and no block.
    pub(crate) fn has_empty(self, count: u32) -> bool {
        let first = self.head().free_backed.get();
        let list = std::iter::successors(first, |&slot| self.get(slot).ok()?.next.get());
        list.take(count as usize).count() == count as usize
    }

    fn pop(self, list: &Link) -> Result<Option<u32>, Damaged> {
        let Some(slot) = list.get() else {
            return Ok(None);
        };
        let entry = self.get(slot)?;
        if entry.state().phase() != Phase::Free || slot >= self.used() {
            return Err(Damaged("a slot on the free list is in use"));
        }
        list.set(entry.next.get());
        Ok(Some(slot))
    }

    fn new_slot(self, held: &mut Held) -> Option<u32> {
        let geometry = self.segment.geometry();
        let slot = self.used();
        if slot == geometry.config.slots {
            return None;
        }
        if slot.is_multiple_of(SLOT_CHUNK) {
            let end = (slot + SLOT_CHUNK).min(geometry.config.slots) as usize;
            let back = |start: usize, each: usize| {
                self.segment
                    .back(start + slot as usize * each..start + end * each)
            };
            let regions = &geometry.regions;
            if !back(regions.slots.start, size_of::<SlotEntry>())
                || !back(regions.policy_records.start, geometry.config.record_bytes())
            {
                return None;
            }
        }
        // Zero already, unless damaged: a wipe does not reach past the slots in use.
        self.get(slot).ok()?.state.set(0);
        self.head().used.set(slot + 1);
        let record_start = slot as usize * geometry.config.record_bytes();
        held.policy_memory(self.used())
            .1
            .get_mut(record_start..)?
            .fill(0);
        Some(slot)
    }

    /// Puts a slot that is in no bucket on a free list.
    pub(crate) fn free(self, slot: u32, entry: &SlotEntry) {
        let state = entry.state();
        entry.state.set(
            state
                .in_phase(Phase::Free)
                .with(State::UNUSED, false)
                .next_version()
                .0,
        );
        let list = if state.has(State::BACKED) {
            &self.head().free_backed
        } else {
            &self.head().free_bare
        };
        entry.next.set(list.get());
        list.set(Some(slot));
    }

    pub(crate) fn set_backed(self, entry: &SlotEntry, backed: bool) {
        let state = entry.state();
        if state.has(State::BACKED) != backed {
            entry.state.set(state.with(State::BACKED, backed).0);
            self.head().backed.add(if backed { 1 } else { u32::MAX });
        }
    }

    /// Frees a doomed slot. It loses its pages: io_uring may still be writing to a dead process's,
    /// and a filler that gave up may not have got any. Pages that cannot go yet keep it doomed.
    pub(crate) fn reclaim(self, slot: u32, entry: &SlotEntry) -> bool {
        let block = self.segment.block_range(slot, 1);
        let is_disowned = Token(entry.user.get()) == Token::NOBODY;
        let released = !Copies::of(self.segment).look().may_read(slot)
            && self.segment.unback(block.clone())
            && (is_disowned || self.segment.is_hole(block.start));
        if released {
            self.set_backed(entry, false);
            self.free(slot, entry);
        }
        released
    }

    /// Puts huge pages behind what a new slot is the first to reach. False if the kernel would not.
    pub(crate) fn prefer_huge_pages(self, slot: u32) -> bool {
        let segment = self.segment;
        let (regions, config) = (&segment.geometry().regions, &segment.geometry().config);
        let block = segment.block_range(slot, 1);
        let (boundary, filled) = (
            block.start.next_multiple_of(HUGE_PAGE),
            block.start - regions.blocks_start,
        );
        if filled > 0 && filled.is_multiple_of(BOOKKEEPING_STEP) {
            let slots = regions.slots.start + slot as usize * size_of::<SlotEntry>();
            let records = regions.policy_records.start + slot as usize * config.record_bytes();
            for used in [0..slots, regions.policy_records.start..records] {
                // A failure here says nothing of the blocks: the lock's page is seldom idle.
                (used.start / HUGE_PAGE..used.end.div_ceil(HUGE_PAGE))
                    .for_each(|page| _ = segment.make_huge((page * HUGE_PAGE).max(used.start)));
            }
        }
        filled < HUGE_PAGE || !block.contains(&boundary) || segment.make_huge(boundary)
    }

    /// Empties the free lists and recounts, for a wipe that then frees each slot.
    pub(crate) fn reset(self) {
        let head = self.head();
        chains::clear([&head.free_backed, &head.free_bare]);
        head.used.set(self.used());
        let backed = self
            .used_entries()
            .iter()
            .filter(|entry| entry.state().has(State::BACKED));
        head.backed.set(backed.count() as u32);
    }

    pub(crate) fn count_free(self) -> Result<u32, Damaged> {
        let lists = [&self.head().free_backed, &self.head().free_bare];
        chains::count(lists, self.used(), |slot| Ok(&self.get(slot)?.next))
    }

    #[cfg(test)]
    pub(crate) fn damage_backed_count(self, count: u32) {
        self.head().backed.set(count);
    }
}
