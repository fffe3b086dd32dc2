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

use pcc_policy::{Damaged, Slot};

use crate::fill::MAX_RUN;
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::word::{Link, Word};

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
pub(crate) struct State(pub u32);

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

    pub(crate) fn with(self, flag: u32, on: bool) -> Self {
        Self(if on { self.0 | flag } else { self.0 & !flag })
    }

    pub(crate) fn in_phase(self, phase: Phase) -> Self {
        Self(self.0 & !Self::PHASE | phase as u32)
    }

    pub(crate) fn next_version(self) -> Self {
        Self(self.0.wrapping_add(1 << Self::VERSION_SHIFT))
    }
}

#[repr(C)]
pub(crate) struct SlotEntry {
    pub state: Word,
    /// A position in the file table.
    pub file: Word,
    pub block: Word,
    /// The next slot in the bucket, or on the free list.
    pub next: Link,
    /// The token of the process that fills it. Once the policy has the block, a `LastUser`.
    pub user: Word,
}

impl SlotEntry {
    #[inline]
    pub(crate) fn state(&self) -> State {
        State(self.state.get())
    }
}

/// Slots get their bookkeeping this many at a time.
pub(crate) const SLOT_CHUNK: u32 = 512;

impl Cache {
    /// How many more blocks may get memory; if negative, how many should lose theirs.
    pub fn room(&self) -> i64 {
        i64::from(self.allowance()) - i64::from(self.header().guarded.slots_backed.get())
    }

    /// Whether this many slots seem to have memory and no block.
    pub fn has_empty_slots(&self, count: u32) -> bool {
        let first = self.header().guarded.free_backed.get();
        let list = std::iter::successors(first, |&slot| self.slot(slot).ok()?.next.get());
        list.take(count as usize).count() == count as usize
    }

    pub(crate) fn slot(&self, slot: u32) -> Result<&SlotEntry, Damaged> {
        self.slots()
            .get(slot as usize)
            .ok_or(Damaged("a slot number is out of range"))
    }
}

impl Locked<'_> {
    pub(crate) fn slots_used(&self) -> u32 {
        self.guarded
            .slots_used
            .get()
            .min(self.cache.geometry().config.slots)
    }

    /// Finds a free slot, evicting if need be. Each one that will need memory spends one of `growth`.
    pub(crate) fn take_slot(&mut self, growth: &mut u32) -> Result<Option<u32>, Damaged> {
        loop {
            if let Some(slot) = self.pop(&self.guarded.free_backed)? {
                return Ok(Some(slot));
            }
            if *growth > 0
                && let Some(slot) = self
                    .pop(&self.guarded.free_bare)?
                    .or_else(|| self.new_slot())
            {
                *growth -= 1;
                return Ok(Some(slot));
            }
            if !self.evict()? {
                return Ok(None);
            }
        }
    }

    fn pop(&self, list: &Link) -> Result<Option<u32>, Damaged> {
        let Some(slot) = list.get() else {
            return Ok(None);
        };
        let entry = self.cache.slot(slot)?;
        if entry.state().phase() != Phase::Free || slot >= self.slots_used() {
            return Err(Damaged("a slot on the free list is in use"));
        }
        list.set(entry.next.get());
        Ok(Some(slot))
    }

    fn new_slot(&mut self) -> Option<u32> {
        let geometry = self.cache.geometry();
        let slot = self.slots_used();
        if slot == geometry.config.slots {
            return None;
        }
        if slot.is_multiple_of(SLOT_CHUNK) {
            let end = (slot + SLOT_CHUNK).min(geometry.config.slots) as usize;
            let back = |start: usize, each: usize| {
                self.cache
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
        self.cache.slot(slot).ok()?.state.set(0);
        self.guarded.slots_used.set(slot + 1);
        let record_start = slot as usize * geometry.config.record_bytes();
        self.policy_memory().1.get_mut(record_start..)?.fill(0);
        Some(slot)
    }

    /// Frees the block that the policy values least. False if it has none.
    pub(crate) fn evict(&mut self) -> Result<bool, Damaged> {
        let Some(Slot(slot)) = self.policy()?.evict()? else {
            return Ok(false);
        };
        let entry = self.cache.slot(slot)?;
        if !matches!(entry.state().phase(), Phase::Valid | Phase::Stale) {
            return Err(Damaged("the policy holds a slot that has no block"));
        }
        entry.user.set(0);
        self.discard(slot)?;
        Ok(true)
    }

    /// Puts a slot that is in no bucket on a free list.
    pub(crate) fn free(&self, slot: u32, entry: &SlotEntry) {
        let state = entry.state();
        entry.state.set(
            state
                .in_phase(Phase::Free)
                .with(State::UNUSED, false)
                .next_version()
                .0,
        );
        let list = if state.has(State::BACKED) {
            &self.guarded.free_backed
        } else {
            &self.guarded.free_bare
        };
        entry.next.set(list.get());
        list.set(Some(slot));
    }

    pub(crate) fn set_backed(&self, entry: &SlotEntry, backed: bool) {
        let state = entry.state();
        if state.has(State::BACKED) != backed {
            entry.state.set(state.with(State::BACKED, backed).0);
            self.guarded
                .slots_backed
                .add(if backed { 1 } else { u32::MAX });
        }
    }

    /// Returns the memory of up to `wanted` blocks to the system, and says how many it was.
    pub fn give_back(&mut self, wanted: u32) -> u32 {
        let wanted = wanted.min(self.slots_used());
        let mut given = 0;
        while given < wanted {
            match self.mending(|locked| locked.give_back_batch((wanted - given) as usize)) {
                Some(count @ 1..) => given += count as u32,
                _ => break,
            }
        }
        given
    }

    fn give_back_batch(&mut self, wanted: usize) -> Result<usize, Damaged> {
        if self.guarded.slots_backed.get() > self.slots_used() {
            return Err(Damaged("the count of backed slots is off"));
        }
        let mut batch = [0; MAX_RUN];
        let mut count = 0;
        while count < wanted.min(MAX_RUN)
            && let Some(slot) = self.take_slot(&mut 0)?
        {
            batch[count] = slot;
            count += 1;
        }
        batch[..count].sort_unstable();
        let mut given = 0;
        for adjacent in batch[..count].chunk_by(|a, b| a + 1 == *b) {
            let released = self
                .cache
                .unback(self.cache.block_range(adjacent[0], adjacent.len() as u32));
            for &slot in adjacent {
                let entry = self.cache.slot(slot)?;
                self.set_backed(entry, !released);
                self.free(slot, entry);
                given += if released { 1 } else { 0 };
            }
        }
        Ok(given)
    }
}
