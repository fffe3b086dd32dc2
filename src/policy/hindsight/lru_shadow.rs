//! What LRU would hold, and how far the policy has fallen behind it.
//!
//! LRU holds the blocks used since some moment. Each epoch counts the blocks, cached or not, whose
//! last use fell in it, and the oldest epochs are dropped when the counts add up to more than the
//! cache. So a block's age alone tells whether LRU would hit.

use bytemuck::{Pod, Zeroable};

use crate::math::Tick;
use crate::memory::{Carver, Checked};
use crate::sites::Site;
use crate::units::ProcessId;

/// The oldest of them also counts all that is older still.
const EPOCHS: u32 = 512;
/// Dropping whole epochs errs against LRU, which keeps a loop just over the cache's size from
/// looking like its hits. In turn, a hit counts as a lead only this many epochs past the oldest.
const DOUBTFUL_EPOCHS: u32 = 3;
/// The unit of the debt. A block that comes back long after LRU has lost it too pays back one.
const MISS: i64 = 100;
/// One that LRU has only just lost pays back this much: a loop a little over the cache's size is
/// where running LRU costs most.
const NEAR_MISS: i64 = 30;
/// A miss that a small part of the cache would have caught counts as up to this many.
const HEAVIEST_MISS: u32 = 8;

/// What became of a reference under the policy.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Hit,
    Miss,
    /// A miss of a signature that has only ever looped.
    MissOfLoop,
}

impl Outcome {
    #[inline]
    pub fn of(is_hit: bool, site: &Site) -> Outcome {
        match is_hit {
            true => Outcome::Hit,
            false if site.is_pure_loop() => Outcome::MissOfLoop,
            false => Outcome::Miss,
        }
    }
}

#[repr(C, packed(4))]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Totals {
    /// Misses beyond LRU's. Negative while the policy leads.
    debt: i64,
    blocks: u32,
    /// How many epochs before the present one are counted.
    span: u32,
    /// The process that LRU last had a hit for, and how many blocks have been used since.
    last_served: u32,
    used_since: u32,
}

pub(crate) struct LruShadow<'a> {
    totals: &'a mut Totals,
    counts: &'a mut [u32; EPOCHS as usize],
    epoch_bits: u32,
    /// What LRU is owed for each miss of debt; at least 1.
    blocks_per_miss: i64,
}

impl<'a> LruShadow<'a> {
    pub const BYTES: usize = size_of::<Totals>() + EPOCHS as usize * size_of::<u32>();

    #[inline]
    pub fn open(tables: &mut Carver<'a>, epoch_bits: u32, blocks_per_miss: i64) -> Checked<Self> {
        Ok(LruShadow {
            totals: tables.one()?,
            counts: tables.one()?,
            epoch_bits,
            blocks_per_miss,
        })
    }

    /// Makes room in a cache of `size` for the `coming` blocks that one epoch can bring.
    pub fn begin_epoch(&mut self, now: Tick, size: u32, coming: u32) {
        let mut span = self.totals.span.min(EPOCHS - 1) + 1;
        if span == EPOCHS {
            span -= 1;
            let overtaken = std::mem::take(self.count(now, 0));
            let oldest = self.count(now, span);
            *oldest = oldest.wrapping_add(overtaken);
        }
        while span > 0 && self.totals.blocks.saturating_add(coming) > size {
            let dropped = std::mem::take(self.count(now, span));
            self.totals.blocks = self.totals.blocks.saturating_sub(dropped);
            span -= 1;
        }
        self.totals.span = span;
        // Neither an old lead nor an old debt may decide for long.
        let whole_cache = i64::from(size) * MISS;
        let most = (whole_cache + whole_cache / 2) / self.blocks_per_miss;
        self.totals.debt = self.totals.debt.clamp(-whole_cache, most);
    }

    /// Notes the use of a block, whose last use was `age` ago.
    #[inline]
    pub fn note_use(&mut self, age: Option<u32>, outcome: Outcome, process: ProcessId, now: Tick) {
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

        // The history now and then takes a new block for an old one, so only a real hit counts.
        self.forgive_ended_job(lru_hits && matches!(outcome, Outcome::Hit), process);
        let debt = self.totals.debt;
        // Misses that LRU shares may clear a debt, but never earn a lead.
        let repay = |amount: i64| -amount.min(debt.max(0));
        let change = match outcome {
            Outcome::Hit if epochs_ago > span + DOUBTFUL_EPOCHS => -MISS,
            Outcome::Hit => 0,
            _ if lru_hits && debt < 0 => MISS,
            _ if lru_hits => MISS * i64::from(((span + 1) / (epochs_ago + 1)).min(HEAVIEST_MISS)),
            Outcome::MissOfLoop => repay(MISS),
            Outcome::Miss if epochs_ago <= span + span / 2 => repay(NEAR_MISS),
            Outcome::Miss => repay(age.is_some().into()),
        };
        self.totals.debt = debt.wrapping_add(change);
    }

    /// What one job is owed must not cost the next its loop's first pass.
    #[inline]
    fn forgive_ended_job(&mut self, lru_hits: bool, process: ProcessId) {
        let totals = &mut *self.totals;
        totals.used_since = totals.used_since.wrapping_add(1);
        if lru_hits {
            (totals.last_served, totals.used_since) = (process.0, 0);
        } else if totals.used_since > totals.blocks / 2 && totals.last_served != process.0 {
            totals.debt = totals.debt.min(0);
        }
    }

    /// How much of the cache should run LRU.
    #[inline]
    pub fn blocks_owed(&self) -> u32 {
        let owed = self.totals.debt.saturating_mul(self.blocks_per_miss) / MISS;
        owed.clamp(0, u32::MAX.into()) as u32
    }

    /// The age below which blocks are owed their places in a cache of `size`, taking LRU's blocks
    /// to be spread evenly over its epochs.
    #[inline]
    pub fn age_owed(&self, size: u32) -> u32 {
        let epochs = u64::from(self.totals.span.min(EPOCHS) + 2)
            * u64::from(self.blocks_owed().min(size))
            / u64::from(size.max(1));
        (epochs as u32) << self.epoch_bits
    }

    #[inline]
    fn count(&mut self, now: Tick, epochs_ago: u32) -> &mut u32 {
        let epoch = (now.0 >> self.epoch_bits).wrapping_sub(epochs_ago);
        &mut self.counts[(epoch % EPOCHS) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u32 = 1024;
    const JOB: ProcessId = ProcessId(1);

    /// Runs `test` on the shadow of a cache that has seen new blocks only, sixteen to an epoch.
    fn after_a_scan(test: impl FnOnce(&mut LruShadow, Tick)) {
        let mut shadow = LruShadow {
            totals: &mut Totals::zeroed(),
            counts: &mut [0; EPOCHS as usize],
            epoch_bits: 4,
            blocks_per_miss: 1,
        };
        for now in (1..=3 * SIZE).map(Tick) {
            if now.0 % 16 == 0 {
                shadow.begin_epoch(now, SIZE, 16);
            }
            shadow.note_use(None, Outcome::Miss, JOB, now);
        }
        test(&mut shadow, Tick(3 * SIZE));
    }

    #[test]
    fn a_miss_that_lru_would_hit_costs_more_the_sooner_it_comes() {
        for (age, owed) in [(10, 8), (SIZE / 5, 4), (SIZE - 32, 1), (SIZE + 32, 0)] {
            after_a_scan(|shadow, now| {
                shadow.note_use(Some(age), Outcome::Miss, JOB, now);
                assert_eq!(shadow.blocks_owed(), owed, "{age}");
            });
        }
    }

    #[test]
    fn a_loop_that_lru_misses_too_clears_the_debt_and_earns_no_lead() {
        after_a_scan(|shadow, now| {
            shadow.note_use(Some(10), Outcome::Miss, JOB, now);
            for _ in 0..20 {
                shadow.note_use(Some(3 * SIZE), Outcome::MissOfLoop, JOB, now);
            }
            assert_eq!({ shadow.totals.debt }, 0);
        });
    }
}
