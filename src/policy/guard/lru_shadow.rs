//! What LRU would hold, and how far the policy has fallen behind it.
//!
//! LRU holds the blocks used since some moment. Each epoch counts the blocks, cached or not, whose
//! last use fell in it, and the oldest epochs are dropped when the counts add up to more than the
//! cache. So a block's age alone tells whether LRU would hit.

use bytemuck::{Pod, Zeroable};

use crate::math::Tick;
use crate::memory::{Carver, Checked};

/// The oldest of them also counts all that is older still.
const EPOCHS: u32 = 512;
/// Dropping whole epochs errs against LRU, which keeps a loop just over the cache's size from
/// looking like its hits. In turn, a hit counts as a lead only this many epochs past the oldest.
const DOUBTFUL_EPOCHS: u32 = 3;
/// The unit of the debt, in which a miss that LRU has too pays back one.
const MISS: i64 = 100;
/// What the other partition is owed for each miss of debt.
const BLOCKS_PER_MISS: i64 = 5;

#[repr(C, packed(4))]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Totals {
    /// Misses beyond LRU's. Negative while the policy leads.
    debt: i64,
    blocks: u32,
    /// How many epochs before the present one are counted.
    span: u32,
}

pub(super) struct LruShadow<'a> {
    totals: &'a mut Totals,
    counts: &'a mut [u32; EPOCHS as usize],
    epoch_bits: u32,
}

impl<'a> LruShadow<'a> {
    pub const BYTES: usize = size_of::<Totals>() + EPOCHS as usize * size_of::<u32>();

    #[inline]
    pub fn open(tables: &mut Carver<'a>, epoch_bits: u32) -> Checked<Self> {
        Ok(LruShadow {
            totals: tables.one()?,
            counts: tables.one()?,
            epoch_bits,
        })
    }

    /// Makes room for one epoch's blocks in a cache of `size`.
    pub fn begin_epoch(&mut self, now: Tick, size: u32) {
        let mut span = self.totals.span.min(EPOCHS - 1) + 1;
        if span == EPOCHS {
            span -= 1;
            let overtaken = std::mem::take(self.count(now, 0));
            let oldest = self.count(now, span);
            *oldest = oldest.wrapping_add(overtaken);
        }
        while span > 0 && self.totals.blocks.saturating_add(1 << self.epoch_bits) > size {
            let dropped = std::mem::take(self.count(now, span));
            self.totals.blocks = self.totals.blocks.saturating_sub(dropped);
            span -= 1;
        }
        self.totals.span = span;
        // Neither an old lead nor an old debt may decide for long.
        let whole_cache = i64::from(size) * MISS;
        self.totals.debt = self.totals.debt.clamp(-whole_cache / 4, whole_cache / 2);
    }

    /// Notes the use of a block, whose last use was `age` ago.
    #[inline]
    pub fn note_use(&mut self, age: Option<u32>, is_hit: bool, now: Tick) {
        let span = self.totals.span.min(EPOCHS - 1);
        let left_in_epoch = !now.0 & ((1 << self.epoch_bits) - 1);
        let epochs_ago = age.map_or(u32::MAX, |age| {
            (age.saturating_add(left_in_epoch) >> self.epoch_bits).min(EPOCHS - 1)
        });
        let lru_hits = epochs_ago <= span;
        let mut is_counted = false;
        if lru_hits {
            let count = self.count(now, epochs_ago);
            is_counted = *count > 0;
            *count -= u32::from(is_counted);
        }
        let count = self.count(now, 0);
        *count = count.wrapping_add(1);
        self.totals.blocks = self.totals.blocks.wrapping_add((!is_counted).into());

        let change = match (is_hit, lru_hits) {
            (false, true) => MISS,
            (false, false) => -1,
            (true, _) if epochs_ago > span + DOUBTFUL_EPOCHS => -MISS,
            (true, _) => 0,
        };
        self.totals.debt = self.totals.debt.wrapping_add(change);
    }

    /// How much of the cache should run LRU.
    #[inline]
    pub fn blocks_owed(&self) -> u32 {
        (self.totals.debt / (MISS / BLOCKS_PER_MISS)).clamp(0, u32::MAX.into()) as u32
    }

    #[inline]
    fn count(&mut self, now: Tick, epochs_ago: u32) -> &mut u32 {
        let epoch = (now.0 >> self.epoch_bits).wrapping_sub(epochs_ago);
        &mut self.counts[(epoch % EPOCHS) as usize]
    }
}
