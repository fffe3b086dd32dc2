//! A reserved slot is *pending* until its first reference reaches the policy. Pending slots sit in a
//! ring, out of the policy's reach, so that read-ahead is not evicted before it is used. What the
//! ring's hand finds still there a lap later is waste: a block that nobody wanted, or the slot of a
//! filler that died.

use std::ops::Range;

use pcc_policy::Damaged;

use crate::files::FileHandle;
use crate::fill::MAX_RUN;
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::presence::Token;
use crate::roster::LastUser;
use crate::slots::{Phase, SlotEntry, State};
use crate::word::{Link, Word};

#[repr(C)]
pub(crate) struct Pending {
    pub slot: Link,
    pub version: Word,
}

impl Cache {
    /// The most blocks that one stream should read ahead. They take the place of blocks that would
    /// have hit, so this is about 2% of the cache.
    pub fn max_lead(&self) -> u32 {
        (self.pending().len() / 12).max(2) as u32
    }

    /// The most blocks in one request for a read that is waiting for all of them.
    pub fn max_demand(&self) -> u32 {
        (self.pending().len() / 2).min(MAX_RUN) as u32
    }
}

impl Locked<'_> {
    /// Frees those of the blocks that this process read ahead and nobody used, without waiting for the hand.
    pub fn discard_unused(&mut self, file: FileHandle, blocks: Range<u32>) {
        if blocks.is_empty() || self.cache.entry_of(file).is_none() {
            return;
        }
        let discard_if_unused = |locked: &mut Self, slot| {
            let entry = locked.cache.slot(slot)?;
            let (state, is_ours) = (entry.state(), entry.user.get() == locked.cache.token.0);
            match is_ours && state.phase() == Phase::Valid && state.has(State::UNUSED) {
                true => locked.discard(slot),
                false => Ok(()),
            }
        };
        self.mending(|locked| {
            locked.keeping_file(file.position, |locked| {
                locked.each_block(
                    file.position,
                    (blocks.start, blocks.end - 1),
                    discard_if_unused,
                )
            })
        });
    }

    /// Moves the ring's hand to a place that is free or can be freed, for at most `lap` steps.
    pub(crate) fn vacate_pending(&mut self, lap: &mut usize) -> Result<Option<usize>, Damaged> {
        let ring = self.cache.pending();
        while *lap > 0 {
            *lap -= 1;
            let next = self.guarded.pending_hand.get() as usize + 1;
            let place = if next < ring.len() { next } else { 0 };
            self.guarded.pending_hand.set(place as u32);
            let pending = &ring[place];
            if pending
                .slot
                .get()
                .map_or(Ok(true), |slot| self.settle(slot, pending.version.get()))?
            {
                pending.slot.set(None);
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    /// Frees a slot if it is still pending. False if its filler is alive and may write to it.
    pub(crate) fn settle(&mut self, slot: u32, version: u32) -> Result<bool, Damaged> {
        let entry = self.cache.slot(slot)?;
        let state = entry.state();
        match state.phase() {
            _ if state.version() != version => {}
            Phase::Free => {}
            Phase::Valid | Phase::Stale if LastUser::decode(entry.user.get()).is_some() => {}
            Phase::Valid | Phase::Stale => self.discard(slot)?,
            Phase::Filling | Phase::Doomed if !self.is_gone(Token(entry.user.get())) => {
                return Ok(false);
            }
            Phase::Filling | Phase::Doomed => {
                if state.phase() == Phase::Filling {
                    self.discard(slot)?;
                }
                // The filler may have published it with its last breath.
                if entry.state().phase() == Phase::Doomed {
                    return Ok(self.reclaim(slot, entry));
                }
            }
        }
        Ok(true)
    }

    /// Frees a doomed slot. It loses its pages: io_uring may still be writing to a dead process's,
    /// and a filler that gave up may not have got any. Pages that cannot go yet keep it doomed.
    pub(crate) fn reclaim(&self, slot: u32, entry: &SlotEntry) -> bool {
        let block = self.cache.block_range(slot, 1);
        let is_disowned = Token(entry.user.get()) == Token::NOBODY;
        let released =
            self.cache.unback(block.clone()) && (is_disowned || self.cache.is_hole(block.start));
        if released {
            self.set_backed(entry, false);
            self.free(slot, entry);
        }
        released
    }

    /// Frees all that dead processes hold, without waiting for the hand to come by.
    pub fn reap(&mut self) {
        self.mending(|locked| {
            for pending in locked.cache.pending() {
                if let Some(slot) = pending.slot.get()
                    && matches!(
                        locked.cache.slot(slot)?.state().phase(),
                        Phase::Filling | Phase::Doomed
                    )
                {
                    locked.settle(slot, pending.version.get())?;
                }
            }
            locked.reap_intents(|_| true)
        });
        self.reap_processes();
    }
}

impl Pending {
    pub(crate) fn set(&self, slot: u32, state: State) {
        self.version.set(state.version());
        self.slot.set(Some(slot));
    }
}
