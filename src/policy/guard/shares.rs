//! How many blocks each partition may hold.
//!
//! A host may hold far fewer blocks than it has slots, and make room in bursts. So shares are cut
//! from the *floor*, which is what the last eviction left. What comes and goes above it passes
//! through the sequential and other partitions.

use bytemuck::{Pod, Zeroable};

use crate::memory::{Carver, Checked};
use crate::sites::Site;

/// Blocks on trial may hold one part in this many of the cache.
const TRIAL_PARTS: u32 = 100;
/// Those of young signatures may hold more, so that a small job hits on its second run.
const YOUNG_TRIAL_PARTS: u32 = 32;
/// The trial's share loses an eighth once in this many epochs, so that pure loops get it back.
const FADING_EPOCHS: u32 = 16;
/// The floor follows a growing cache at a distance of one part in this many of the slots.
const SLACK_PARTS: u32 = 32;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Counts {
    above_floor: u32,
    trial: u32,
}

pub(super) struct Shares<'a> {
    counts: &'a mut Counts,
    slots: u32,
}

impl<'a> Shares<'a> {
    pub const BYTES: usize = size_of::<Counts>();

    #[inline]
    pub fn open(tables: &mut Carver<'a>, slots: u32) -> Checked<Self> {
        Ok(Shares {
            counts: tables.one()?,
            slots,
        })
    }

    /// All the slots, until the first eviction.
    #[inline]
    pub fn floor(&self) -> u32 {
        self.slots.saturating_sub(self.counts.above_floor)
    }

    #[inline]
    pub fn note_eviction(&mut self, held: u32) {
        self.counts.above_floor = self.slots.saturating_sub(held);
    }

    pub fn begin_epoch(&mut self, epoch: u32, held: u32) {
        let following = held.saturating_sub(self.slots / SLACK_PARTS);
        self.note_eviction(self.floor().max(following));
        if epoch.is_multiple_of(FADING_EPOCHS) {
            self.counts.trial -= self.counts.trial.div_ceil(8);
        }
    }

    #[inline]
    pub fn is_young(&self, site: &Site) -> bool {
        site.references < u64::from(self.slots / YOUNG_TRIAL_PARTS)
    }

    /// A block has missed whose signature says nothing sure about it.
    #[inline]
    pub fn note_trial(&mut self, is_young: bool) {
        let most = match is_young {
            true => self.floor().div_ceil(YOUNG_TRIAL_PARTS),
            false => self.floor().div_ceil(TRIAL_PARTS),
        };
        self.counts.trial += u32::from(self.counts.trial < most);
    }

    /// The other partition's share while nothing is owed to LRU.
    #[inline]
    pub fn of_trial(&self) -> u32 {
        self.counts.trial
    }

    /// What the other partition leaves, if it holds `other` blocks and is `owed` so many.
    #[inline]
    pub fn of_looping(&self, other: u32, owed: u32) -> u32 {
        self.floor()
            .saturating_sub(owed.max(other.min(self.counts.trial)))
    }

    /// Whether so much is owed that the looping partition gives up its blocks in LRU's order.
    #[inline]
    pub fn follows_lru(&self, owed: u32) -> bool {
        owed > self.counts.trial.max(self.floor() / 4)
    }

    /// Whether so much is owed to LRU that even a scan's blocks should get their turn in its list.
    #[inline]
    pub fn is_much(&self, owed: u32) -> bool {
        owed > self.slots / YOUNG_TRIAL_PARTS
    }
}
