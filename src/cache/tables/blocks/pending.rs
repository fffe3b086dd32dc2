//! A reserved slot is *pending* until its first reference reaches the policy. Pending slots sit in a
//! ring, out of the policy's reach, so that read-ahead is not evicted before it is used. What the
//! ring's hand finds still there a lap later is waste: a block that nobody wanted, or the slot of a
//! filler that died.

use crate::shared_memory::integers::{Link, Word, shared_struct, view};
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::slots::State;
use crate::tables::chains;

/// The most blocks in one fill.
pub const MAX_RUN: usize = 256;

shared_struct! {
    pub(crate) struct Place {
        slot: Link,
        version: Word,
    }
}

impl Place {
    /// The slot that was put here, and its version then.
    pub(crate) fn get(&self) -> Option<(u32, u32)> {
        Some((self.slot.get()?, self.version.get()))
    }

    pub(crate) fn clear(&self) {
        self.slot.set(None);
    }

    pub(crate) fn set(&self, slot: u32, state: State) {
        self.version.set(state.version());
        self.slot.set(Some(slot));
    }
}

shared_struct! {
    struct Head {
        hand: Word,
    }
}

/// The ring and its hand.
#[derive(Clone, Copy)]
pub(crate) struct PendingRing<'a> {
    segment: &'a Segment,
}

impl<'a> PendingRing<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn head(self) -> &'a Head {
        view(&self.segment.header().guarded.pending)
    }

    pub(crate) fn places(self) -> &'a [Place] {
        self.segment.pending()
    }

    /// The most blocks that one stream should read ahead. They take the place of blocks that would
    /// have hit, so this is about 2% of the cache.
    pub(crate) fn max_lead(self) -> u32 {
        (self.places().len() / 12).max(2) as u32
    }

    /// The most blocks in one request for a read that is waiting for all of them.
    pub(crate) fn max_demand(self) -> u32 {
        (self.places().len() / 2).min(MAX_RUN) as u32
    }

    /// Moves the hand on by one place.
    pub(crate) fn advance(self) -> usize {
        let next = self.head().hand.get() as usize + 1;
        let place = if next < self.places().len() { next } else { 0 };
        self.head().hand.set(place as u32);
        place
    }

    pub(crate) fn clear(self) {
        chains::clear(self.places().iter().map(|place| &place.slot));
    }
}
