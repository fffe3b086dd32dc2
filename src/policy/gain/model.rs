//! Which blocks behave alike, and what each such group's blocks are worth.
//!
//! A block's *habit* is how often it has been hit lately, and whether it was read in order.
//! Its *group* is its habit and the signature that used it last. A group's estimate leans on its
//! habit's while it has few samples, and a habit's on the whole cache's.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::record::Usage;
use super::survival::{BUCKETS, GainRank, Lifetable, TURNOVER, blur, bucket, rank_gains};
use crate::math::{Tick, mix, scale};
use crate::reuse_horizon::ReuseHorizon;
use crate::units::{ProcessId, Signature};

use crate::memory::{At, Carver, Checked};

/// A miss, and hits at mean intervals of each doubling.
const PACES: u32 = 9;
const HABITS: usize = 2 * PACES as usize;
const WAYS: usize = 8;
/// The hazard at an age that nothing has reached yet. It is above zero so that the first pass
/// of a long loop is worth keeping.
const UNSEEN_HAZARD: f32 = 0.05;
/// How many of a group's own samples its habit's estimate counts as.
const HABIT_WEIGHT: f32 = 4.0;
/// How many of a habit's own samples the whole cache's estimate counts as.
const CACHE_WEIGHT: f32 = 10.0;
const LEFT_BEHIND_DISCOUNT: f32 = 0.01;

/// Also the index of the row that pools all groups of this habit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Habit(pub u8);

impl Habit {
    pub fn of_miss(in_order: bool) -> Habit {
        Habit(in_order.into())
    }

    #[inline]
    pub fn of_hit(usage: Usage, in_order: bool) -> Habit {
        let pace = usage.pace().map_or(0, |units| {
            (units >> 2).checked_ilog2().map_or(1, |log| log + 2)
        });
        Habit(2 * pace.min(PACES - 1) as u8 + u8::from(in_order))
    }
}

/// What an eviction reads of a row.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Prices {
    /// Blocks and samples older than this belong to the row's previous group.
    born: Tick,
    built: Tick,
    /// How long after `built` the gains hold.
    shelf_life: u32,
    gains: [GainRank; BUCKETS],
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct History {
    lifetable: Lifetable,
    faded: Tick,
    last_sampled: Tick,
    last_process: u32,
    habit: u8,
    is_left_behind: u8,
    site: u16,
}

/// A group can only be in the set that it hashes to. A full set drops its least sampled.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Set {
    tags: [u32; WAYS],
    weights: [u16; WAYS],
}

/// What the cache's users are doing now.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Activity {
    horizon: ReuseHorizon,
    process: u32,
}

/// Rows are the habits, then the whole cache, then the groups.
pub(super) struct Model<'a> {
    activity: &'a mut Activity,
    sets: &'a mut [Set],
    prices: &'a mut [Prices],
    histories: &'a mut [History],
    /// The width of the first bucket is two to this power.
    unit_bits: u32,
    turnover: u32,
}

const WHOLE_CACHE: u32 = HABITS as u32;
const FIRST_GROUP: u32 = WHOLE_CACHE + 1;
const ROW_BYTES: usize = size_of::<Prices>() + size_of::<History>();

impl<'a> Model<'a> {
    pub const SET_BYTES: usize = size_of::<Set>() + WAYS * ROW_BYTES;

    pub fn bytes(sets: usize) -> usize {
        size_of::<Activity>() + FIRST_GROUP as usize * ROW_BYTES + sets * Self::SET_BYTES
    }

    /// `turnover` is the time in which misses alone would fill the cache.
    #[inline]
    pub fn open(tables: &mut Carver<'a>, sets: usize, turnover: u32) -> Checked<Self> {
        let rows = FIRST_GROUP as usize + sets * WAYS;
        Ok(Model {
            activity: tables.one()?,
            turnover,
            sets: tables.many(sets)?,
            prices: tables.many(rows)?,
            histories: tables.many(rows)?,
            unit_bits: (turnover / TURNOVER).max(1).ilog2(),
        })
    }

    #[inline]
    pub fn bucket(&self, age: u32) -> usize {
        bucket(age >> self.unit_bits)
    }

    #[inline]
    pub fn unit_bits(&self) -> u32 {
        self.unit_bits
    }

    /// The group's row, if it has one.
    #[inline]
    pub fn row(&self, signature: Signature, habit: Habit) -> Checked<Option<u32>> {
        let (set, tag) = self.locate(signature, habit);
        let way = self.sets.at(set)?.tags.iter().position(|&held| held == tag);
        Ok(way.map(|way| row_of(set, way)))
    }

    /// The group's row, made if need be, for one more sample.
    pub fn row_for_sample(
        &mut self,
        signature: Signature,
        habit: Habit,
        site: u32,
        now: Tick,
    ) -> Checked<u32> {
        let (index, tag) = self.locate(signature, habit);
        let set = self.sets.at_mut(index)?;
        let found = set.tags.iter().position(|&held| held == tag);
        let lightest = || (0..WAYS).min_by_key(|&way| set.weights[way]).unwrap_or(0);
        let way = found.unwrap_or_else(lightest);
        let row = row_of(index, way);
        if found.is_none() {
            // Every newcomer wears the others down, so that the groups of a past job give way.
            if set.weights[way] > 0 {
                set.weights = set.weights.map(|weight| weight - weight.div_ceil(64));
            }
            (set.tags[way], set.weights[way]) = (tag, 0);
            *self.prices.at_mut(row)? = Prices {
                born: now,
                built: now,
                ..Prices::zeroed()
            };
            *self.histories.at_mut(row)? = History {
                faded: now,
                habit: habit.0,
                ..History::zeroed()
            };
        }
        set.weights[way] = set.weights[way].saturating_add(8);
        let history = self.histories.at_mut(row)?;
        (history.site, history.last_sampled, history.last_process) =
            (site as u16, now, self.activity.process);
        if history.is_left_behind != 0 {
            history.is_left_behind = 0;
            self.prices.at_mut(row)?.shelf_life = 0;
        }
        Ok(row)
    }

    /// The index of the row's site, unless the row has changed hands since `then`.
    pub fn site_since(&self, row: u32, then: Tick, now: Tick) -> Checked<Option<u32>> {
        let is_same = now.since(then) <= now.since(self.prices.at(row)?.born);
        Ok(is_same.then_some(self.histories.at(row)?.site.into()))
    }

    pub fn note_process(&mut self, process: ProcessId) {
        self.activity.process = process.0;
    }

    pub fn note_reuse(&mut self, time: u32, now: Tick) {
        self.activity.horizon.note_reuse(time, now, self.turnover);
    }

    /// A sample of the group has lived through `buckets`.
    pub fn observe(&mut self, row: u32, buckets: Range<usize>, was_reused: bool) -> Checked<()> {
        for row in [row, self.histories.at(row)?.habit.into(), WHOLE_CACHE] {
            self.histories.at_mut(row)?.lifetable.add(
                buckets.clone(),
                1.0,
                u8::from(was_reused).into(),
            );
        }
        Ok(())
    }

    /// Starts a group as if `share` of some samples had been reused after `time`, and no others.
    pub fn assume(&mut self, row: u32, share: f32, time: u32) -> Checked<()> {
        const SAMPLES: f32 = 32.0;
        let after = self.bucket(time) + 1;
        let lifetable = &mut self.histories.at_mut(row)?.lifetable;
        lifetable.add(0..after, SAMPLES, SAMPLES * share);
        lifetable.add(after..BUCKETS, SAMPLES * (1.0 - share), 0.0);
        self.prices.at_mut(row)?.shelf_life = 0;
        Ok(())
    }

    /// The gain of a block last used `then`. Gains are worked out only when an eviction asks.
    #[inline]
    pub fn gain(&mut self, row: u32, habit: Habit, then: Tick, now: Tick) -> Checked<GainRank> {
        let age = now.since(then);
        let row = if age <= now.since(self.prices.at(row)?.born) {
            row
        } else {
            habit.0.into()
        };
        let prices = self.prices.at(row)?;
        if now.since(prices.built) >= prices.shelf_life {
            self.rebuild(row, habit, now)?;
        }
        Ok(self.prices.at(row)?.gains[self.bucket(age)])
    }

    #[cold]
    fn rebuild(&mut self, row: u32, habit: Habit, now: Tick) -> Checked<()> {
        let mut hazards = [UNSEEN_HAZARD; BUCKETS];
        let lineage = [
            (WHOLE_CACHE, 1.0),
            (habit.0.into(), CACHE_WEIGHT),
            (row, HABIT_WEIGHT),
        ];
        let longest_shelf_life = (TURNOVER / 4) << self.unit_bits;
        for (row, weight) in lineage
            .into_iter()
            .take(if row < FIRST_GROUP { 2 } else { 3 })
        {
            let history = self.histories.at_mut(row)?;
            if now.since(history.faded) >= longest_shelf_life {
                history
                    .lifetable
                    .fade((now.since(history.faded) >> self.unit_bits) as f32);
                history.faded = now;
            }
            history.lifetable.refine(&mut hazards, weight);
        }
        if row >= FIRST_GROUP && self.is_left_behind(row, now)? {
            self.histories.at_mut(row)?.is_left_behind = 1;
            hazards = hazards.map(|hazard| hazard * LEFT_BEHIND_DISCOUNT);
        }
        blur(&mut hazards);
        let prices = self.prices.at_mut(row)?;
        rank_gains(&hazards, &mut prices.gains);
        prices.built = now;
        // A young group learns fast.
        prices.shelf_life =
            (now.since(prices.born) / 2).clamp(1 << self.unit_bits, longest_shelf_life);
        Ok(())
    }

    /// Whether the group has been silent for longer than blocks now take to come back, while
    /// another process has taken over. Its own history cannot show that its job has ended.
    fn is_left_behind(&self, row: u32, now: Tick) -> Checked<bool> {
        let history = self.histories.at(row)?;
        let horizon = self.activity.horizon.limit(now, self.turnover);
        Ok(now.since(history.last_sampled) > horizon
            && history.last_process != self.activity.process)
    }

    #[inline]
    fn locate(&self, signature: Signature, habit: Habit) -> (u32, u32) {
        let hash = mix(signature.0 ^ u64::from(habit.0) << 56);
        (scale((hash >> 32) as u32, self.sets.len()), hash as u32 | 1)
    }
}

fn row_of(set: u32, way: usize) -> u32 {
    FIRST_GROUP + set * WAYS as u32 + way as u32
}
