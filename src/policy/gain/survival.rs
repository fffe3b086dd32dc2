//! From observed times to reuse to the gain of a block at each age.
//!
//! Ages are cut into buckets, four to a doubling. For each bucket a [`Lifetable`] counts the
//! samples that reached it and those that were reused in it. The ratio is the hazard: the chance
//! that a block of that age is reused before the next. A sample that still waits counts in the
//! buckets that it has passed and in no other, as in a Kaplan-Meier estimate.
//!
//! Keeping a block up to some horizon brings a hit with some chance, and takes a slot for some
//! expected time. The block's gain is the best ratio of the two over all horizons.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::math::quarter_log2;

pub(super) const BUCKETS: usize = 44;

/// Ages are given in units of the first bucket's width. Misses alone would fill the cache in
/// this many, or up to twice as many, since the unit is a power of two.
pub(super) const TURNOVER: u32 = 128;
/// The turnovers for which a sample is remembered.
const MEMORY: f32 = 25.0;
const HIGHEST_HAZARD: f32 = 0.95;
const BLUR_PASSES: usize = 3;

pub(super) type Hazards = [f32; BUCKETS];

/// The upper bits of a positive `f32`, which order as the number does.
pub(super) type GainRank = u16;
/// What twice the gain adds to a rank.
pub(super) const DOUBLING: GainRank = 1 << 11;

/// The bucket of an age.
#[inline]
pub(super) fn bucket(age: u32) -> usize {
    let bucket = if age < 4 { age } else { quarter_log2(age) - 4 };
    (bucket as usize).min(BUCKETS - 1)
}

/// The age at which each bucket starts.
const STARTS: [f32; BUCKETS + 1] = {
    let mut starts = [0.0; BUCKETS + 1];
    let mut at = 0;
    while at <= BUCKETS {
        starts[at] = if at < 4 {
            at
        } else {
            (4 + at % 4) << (at / 4 - 1)
        } as f32;
        at += 1;
    }
    starts
};

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Lifetable {
    reached: [f32; BUCKETS],
    reused: [f32; BUCKETS],
}

impl Lifetable {
    /// `count` samples have lived through `buckets`, and `reused` of them ended in the last.
    pub fn add(&mut self, buckets: Range<usize>, count: f32, reused: f32) {
        if let Some(last) = self.reused.get_mut(buckets.end.wrapping_sub(1)) {
            *last += reused;
        }
        for reached in self.reached.get_mut(buckets).into_iter().flatten() {
            *reached += count;
        }
    }

    /// Forgets a little for `elapsed` time. Old ages are seen seldom, and remembered longer.
    pub fn fade(&mut self, elapsed: f32) {
        for ((reached, reused), start) in self.reached.iter_mut().zip(&mut self.reused).zip(STARTS)
        {
            let memory = MEMORY * (TURNOVER as f32 + start);
            // Tiny counts become zero, since denormal numbers are slow.
            let kept = if *reached > 1e-3 {
                memory / (memory + elapsed)
            } else {
                0.0
            };
            *reached *= kept;
            *reused = if *reused > 1e-6 { *reused * kept } else { 0.0 };
        }
    }

    /// Turns a prior into this table's hazards; the prior counts as `weight` samples.
    pub fn refine(&self, hazards: &mut Hazards, weight: f32) {
        for (at, hazard) in hazards.iter_mut().enumerate() {
            *hazard = (self.reused[at] + weight * *hazard) / (self.reached[at] + weight);
        }
    }
}

/// Spreads each bucket's chance of reuse over its neighbours: a loop's next pass is seldom
/// exactly as long as its last.
pub(super) fn blur(hazards: &mut Hazards) {
    let mut waiting = 1.0;
    for hazard in hazards.iter_mut() {
        // No reuse is sure: a block that has missed its turn still needs a price.
        let chance = waiting * hazard.min(HIGHEST_HAZARD);
        waiting -= chance;
        *hazard = chance;
    }
    let chances = hazards;
    for _ in 0..BLUR_PASSES {
        let old = *chances;
        for at in 1..BUCKETS - 1 {
            chances[at] = 0.5 * old[at] + 0.25 * (old[at - 1] + old[at + 1]);
        }
        chances[0] = 0.75 * old[0] + 0.25 * old[1];
    }
    for chance in chances.iter_mut().rev() {
        waiting += *chance;
        *chance /= waiting;
    }
}

/// A stretch of buckets, as seen by a block at its start.
#[derive(Clone, Copy, Default)]
struct Stretch {
    hits: f32,
    time_held: f32,
}

/// The gain at each age. The best horizons form a convex hull, so one backward pass finds all.
pub(super) fn rank_gains(hazards: &Hazards, gains: &mut [GainRank; BUCKETS]) {
    let mut later = [Stretch::default(); BUCKETS];
    let mut count = 0;
    for at in (0..BUCKETS).rev() {
        let hits = hazards[at];
        let mut best = Stretch {
            hits,
            time_held: (STARTS[at + 1] - STARTS[at]) * (1.0 - hits / 2.0),
        };
        while let Some(next) = later[..count].last()
            && next.hits * best.time_held >= best.hits * next.time_held
        {
            let still_waiting = 1.0 - best.hits;
            best.hits += still_waiting * next.hits;
            best.time_held += still_waiting * next.time_held;
            count -= 1;
        }
        later[count] = best;
        count += 1;
        // Gains run from 2^-31 to 2, which leaves 11 bits for the mantissa.
        let bits = (best.hits / best.time_held)
            .to_bits()
            .saturating_sub((127 - 31) << 23);
        gains[at] = (bits >> 12).min(GainRank::MAX.into()) as GainRank;
    }
}
