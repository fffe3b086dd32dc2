//! `gain`: UBM's marginal gain, measured for each block instead of assumed for each class.
//!
//! 1. A reference puts its block in a group ([`model`]). Nothing is linked or sorted.
//! 2. Some references are followed until their block is used again, cached or not. That gives
//!    each group's chance of reuse at each age, and from it the gain ([`survival`]).
//! 3. An eviction takes the lowest gain among the blocks just used, a few others from all over
//!    the cache, and the runners-up of earlier evictions ([`shortlist`]).
//! 4. While the policy misses more often than LRU would, the youngest blocks go last ([`LruShadow`]).
//!
//! MRU for loops, LRU for recency and drop-behind for scans all follow from the gains.

mod model;
mod record;
mod shortlist;
mod survival;

use bytemuck::{Pod, Zeroable};

use self::model::{Habit, Model};
use self::record::{Record, Usage};
use self::shortlist::{Candidate, Shortlist};
use self::survival::{BUCKETS, DOUBLING, GainRank, TURNOVER};
use crate::algorithm::Algorithm;
use crate::hindsight::{History, HistoryKey, LruShadow, Outcome};
use crate::math::{BlockKey, Tick, scale};
use crate::memory::{At, Carver, Checked, Damaged, ensure};
use crate::samples::{Sample, Samples};
use crate::sites::{Rules, Site, Sites};
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

/// A slot is only worth something while others want it, so a miss ages the cache more than a
/// hit, which takes one tick.
const MISS_TICKS: u32 = 4;
/// Runs of consecutive blocks that can be told apart at once.
const STREAMS: usize = 64;
/// Neighbouring records that are looked at together, since they share a cache line.
const NEIGHBOURS: u32 = 4;
/// The most recent blocks, sets of neighbours and shortlisted blocks that one eviction prices.
const MOST_LOOKS: u32 = 16;
const FEWEST_LOOKS: u32 = 3;
/// A block's gain doubles with each of its first reuses. The model knows little of old ages, and
/// one job's last phase misleads it about the next; that a block has come back holds in all.
const REUSES_REWARDED: u8 = 2;
/// What LRU is owed for each miss that it would not have had.
const BLOCKS_PER_MISS: i64 = 3;
/// References for which a signature is new.
const NEW_SIGNATURE: u64 = 64;
/// The most samples that one reference ages.
const MOST_AGED: u64 = 128;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Followed {
    key: BlockKey,
    time: Tick,
    /// `time` on the clock that counts references, in which periods are reported.
    reference: Tick,
    row: u16,
    /// The buckets below this one know that it has passed them.
    counted: u16,
}

impl Sample for Followed {
    fn key(&self) -> BlockKey {
        self.key
    }

    fn time(&self) -> Tick {
        self.time
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    now: Tick,
    references: Tick,
    tracked: u32,
    /// The slots that were free when the host last wanted room.
    unused: u32,
    /// The top of `recent`, and how many below it no eviction has looked at.
    recent_top: u32,
    recent_unseen: u32,
    /// Where the search for victims is, as a fraction of the slots.
    search: u32,
    /// The next sample to be aged, and when the last one was.
    census: u32,
    census_time: Tick,
    /// For each stream, its next block above two bits that count its length.
    streams: [u32; STREAMS],
}

/// How many entries each table has.
struct Shape {
    sites: usize,
    group_sets: usize,
    samples: usize,
    history_sets: usize,
    /// Of `recent` and of the shortlist: a power of two, and more than one read-ahead evicts.
    candidates: usize,
}

impl Shape {
    #[inline]
    fn of(sizing: &Sizing) -> Shape {
        let fixed = size_of::<Header>() + Model::bytes(0) + LruShadow::BYTES;
        let sizing = Sizing {
            spare_bytes: sizing.spare_bytes.saturating_sub(fixed),
            ..*sizing
        };
        Shape {
            sites: Sites::capacity(sizing.entries(11, Sites::ENTRY_BYTES)),
            group_sets: sizing.entries(36, Model::SET_BYTES).clamp(1, 256),
            samples: Samples::<Followed>::capacity(
                sizing.entries(26, size_of::<Followed>()).min(32_768),
            ),
            history_sets: History::sets(sizing.slots, sizing.entries(21, History::SET_BYTES)),
            candidates: 1 << (sizing.slots / 16).clamp(32, 1024).ilog2(),
        }
    }

    /// The samples span at least twice the cache. A large cache learns enough from fewer.
    #[inline]
    fn sampling_period(&self, sizing: &Sizing) -> u32 {
        let to_span = sizing.slots.saturating_mul(2) / self.samples as u32;
        to_span.max((sizing.slots / 2048).clamp(1, 32))
    }
}

pub(crate) struct Gain<'a> {
    header: &'a mut Header,
    records: &'a mut [Record],
    sites: Sites<'a>,
    model: Model<'a>,
    samples: Samples<'a, Followed>,
    /// A ring of the slots used last.
    recent: &'a mut [u32],
    shortlist: Shortlist<'a>,
    history: History<'a>,
    lru: LruShadow<'a>,
    /// The shadow's and the history's epochs are two to this power long.
    epoch_bits: u32,
}

impl<'a> Algorithm<'a> for Gain<'a> {
    type Record = Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(sizing: &Sizing) -> usize {
        let shape = Shape::of(sizing);
        shape.sites * Sites::ENTRY_BYTES
            + size_of::<Header>()
            + Model::bytes(shape.group_sets)
            + shape.samples * size_of::<Followed>()
            + shape.candidates * size_of::<u32>()
            + Shortlist::bytes(shape.candidates)
            + shape.history_sets * History::SET_BYTES
            + LruShadow::BYTES
    }

    #[inline]
    fn open(sizing: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let shape = Shape::of(sizing);
        let rules = Rules {
            threshold: sizing.params.threshold,
            sampling_period: shape.sampling_period(sizing),
            slots: sizing.slots,
            guarded: true,
        };
        let turnover = sizing.slots.saturating_mul(MISS_TICKS);
        let epoch_bits = (turnover / TURNOVER)
            .clamp(MISS_TICKS, History::LONGEST_EPOCH)
            .ilog2();
        Ok(Gain {
            sites: Sites::open(&mut tables, shape.sites, rules)?,
            header: tables.one()?,
            model: Model::open(&mut tables, shape.group_sets, turnover)?,
            samples: Samples::open(&mut tables, shape.samples)?,
            recent: tables.many(shape.candidates)?,
            shortlist: Shortlist::open(&mut tables, shape.candidates)?,
            history: History::open(&mut tables, shape.history_sets, epoch_bits)?,
            lru: LruShadow::open(&mut tables, epoch_bits, BLOCKS_PER_MISS)?,
            epoch_bits,
            records,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let found = *self.records.at(slot.0)?;
        let is_hit = found.is_tracked();
        let now = self.advance(if is_hit { 1 } else { MISS_TICKS });
        if !is_hit || found.is_sampled() {
            self.end_sample(BlockKey::of(reference.file, reference.block))?;
        }

        let key = HistoryKey::of(reference.file, reference.block);
        let past = if is_hit {
            self.sites.note_departure(found.site.into())?;
            Some((now.since(found.last_used), found.usage()))
        } else {
            self.header.tracked = self.header.tracked.wrapping_add(1);
            let returned = self.history.take(key, now)?;
            returned.map(|block| (block.age, Usage::from_note(block.note)))
        };
        let usage = past.map_or(Usage::FIRST, |(age, usage)| {
            usage.after(age, self.model.unit_bits())
        });
        let in_order = self.is_in_order(reference);
        // Misses share a group whatever their pace, or a new job would need a run to learn each.
        let habit = if is_hit {
            Habit::of_hit(usage, in_order)
        } else {
            Habit::of_miss(in_order)
        };

        let rules = self.sites.rules;
        let site_index = self
            .sites
            .enter(reference.signature, self.header.references)?
            .index;
        let site = self.sites.get_mut(site_index)?;
        site.note_reference(is_hit);
        let class = site.class(rules);
        self.lru.note_use(
            past.map(|(age, _)| age),
            Outcome::of(is_hit, site),
            reference.process,
            now,
        );
        let row = self.model.row(reference.signature, habit)?;
        // A new signature gets its groups at once.
        let is_sampled = site.until_sample == 0 || row.is_none() && site.references < NEW_SIGNATURE;
        let row = if is_sampled {
            self.begin_sample(reference, habit, site_index)?
        } else {
            site.until_sample -= 1;
            row.unwrap_or(habit.0.into())
        };
        *self.records.at_mut(slot.0)? = Record {
            last_used: now,
            key,
            interval: usage.interval,
            row: row as u16,
            site: site_index as u16,
            habit: habit.0,
            state: Record::state(usage, is_sampled),
        };
        self.push_recent(slot);
        Ok(class)
    }

    fn evict(&mut self) -> Checked<Option<Slot>> {
        if self.header.tracked == 0 {
            return Ok(None);
        }
        self.header.unused = self.sites.rules.slots.saturating_sub(self.header.tracked);
        let age_owed = self.lru.age_owed(self.header.tracked);
        let mut best = Candidate::NONE;
        // The more hits there are to a miss, the more a good choice is worth, and the less it costs.
        let mut effort = self.header.recent_unseen.clamp(FEWEST_LOOKS, MOST_LOOKS);
        // Few blocks are then left to choose from.
        if self.lru.blocks_owed() > self.header.tracked / 2 {
            effort = MOST_LOOKS;
        }
        for _ in 0..self.header.recent_unseen.min(MOST_LOOKS) {
            let slot = self.pop_recent();
            self.consider(slot, age_owed, &mut best)?;
        }
        for _ in 0..effort {
            // Steps of the golden ratio spread evenly, and soon reach every slot.
            self.header.search = self.header.search.wrapping_add(0x9e37_79b9);
            let first = scale(
                self.header.search,
                self.records.len().div_ceil(NEIGHBOURS as usize),
            ) * NEIGHBOURS;
            for slot in first..first.saturating_add(NEIGHBOURS) {
                self.consider(slot, age_owed, &mut best)?;
            }
        }
        for _ in 0..MOST_LOOKS {
            let Some(slot) = self.shortlist.take_if_before(best) else {
                break;
            };
            self.consider(slot, age_owed, &mut best)?;
        }
        let victim = match best.slot {
            u32::MAX => self.any_tracked()?,
            slot => Slot(slot),
        };
        let record = self.records.at(victim.0)?;
        self.history.insert(
            record.key,
            record.last_used,
            record.usage().note(),
            self.header.now,
        )?;
        self.remove(victim)?;
        Ok(Some(victim))
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        match self.records.get_mut(slot.0 as usize) {
            Some(record) if record.is_tracked() => {
                record.state = 0;
                self.header.tracked = self.header.tracked.wrapping_sub(1);
                self.sites.note_departure(record.site.into())
            }
            _ => Ok(()),
        }
    }

    fn validate(&self) -> Checked<u32> {
        let tracked = self
            .records
            .iter()
            .filter(|record| record.is_tracked())
            .count();
        ensure(
            tracked == self.header.tracked as usize,
            "the count of tracked blocks is wrong",
        )?;
        self.sites.validate(self.header.tracked)?;
        Ok(self.header.tracked)
    }

    fn partition_sizes(&self) -> [u32; 3] {
        self.sites.resident_by_class()
    }

    fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        self.sites.describe(each);
    }

    fn teach(&mut self, signature: Signature, learned: &Learned) -> Checked<()> {
        let index = self.sites.enter(signature, self.header.references)?.index;
        let site = self.sites.get_mut(index)?;
        site.learn(learned);
        let share = site.loop_count as f32 / (site.loop_count as f32 + site.seq_count as f32 + 1.0);
        // A first run mostly misses.
        let time = site.period.saturating_mul(MISS_TICKS);
        for in_order in [false, true] {
            let row = self.model.row_for_sample(
                signature,
                Habit::of_miss(in_order),
                index,
                self.header.now,
            )?;
            self.model.assume(row, share, time)?;
        }
        Ok(())
    }
}

impl Gain<'_> {
    #[inline]
    fn advance(&mut self, ticks: u32) -> Tick {
        let header = &mut *self.header;
        let now = Tick(header.now.0.wrapping_add(ticks));
        if (now.0 ^ header.now.0) >> self.epoch_bits != 0 {
            let size = self
                .sites
                .rules
                .slots
                .saturating_sub(header.unused)
                .max(header.tracked);
            self.lru
                .begin_epoch(now, size, (1 << self.epoch_bits) / MISS_TICKS);
        }
        header.now = now;
        header.references.advance();
        now
    }

    /// Whether the two blocks before this one were read just now.
    #[inline]
    fn is_in_order(&mut self, reference: &Reference) -> bool {
        let block = reference
            .file
            .0
            .wrapping_mul(0x9e37_79b9)
            .wrapping_add(reference.block.0) as u32;
        let stream = self.header.streams[block as usize % STREAMS];
        let before = if stream & !3 == block << 2 {
            stream & 3
        } else {
            0
        };
        let next = block.wrapping_add(1);
        self.header.streams[next as usize % STREAMS] = next << 2 | (before + 1).min(2);
        before == 2
    }

    /// Starts to follow a reference, and returns its group's row.
    fn begin_sample(
        &mut self,
        reference: &Reference,
        habit: Habit,
        site_index: u32,
    ) -> Checked<u32> {
        let (now, rules) = (self.header.now, self.sites.rules);
        let site = self.sites.get_mut(site_index)?;
        site.note_sample(rules);
        // Even gaps would fall on the same blocks of a loop in every pass.
        site.until_sample = scale(
            self.header.references.random(),
            2 * rules.sampling_period as usize - 1,
        );
        self.model.note_process(reference.process);
        let row = self
            .model
            .row_for_sample(reference.signature, habit, site_index, now)?;
        let sample = Followed {
            key: BlockKey::of(reference.file, reference.block),
            time: now,
            reference: self.header.references,
            row: row as u16,
            counted: 0,
        };
        if let Some(mut displaced) = self.samples.insert(sample, now)? {
            let references = self.header.references;
            if let Some(site) = self.site_of(&displaced)? {
                site.note_lost_sample(references.since(displaced.reference), rules);
            }
            count_survival(&mut self.model, &mut displaced, now)?;
        }
        self.take_census()?;
        Ok(row)
    }

    fn end_sample(&mut self, key: BlockKey) -> Checked<()> {
        let Some(sample) = self.samples.take(key)? else {
            return Ok(());
        };
        let Header {
            now, references, ..
        } = *self.header;
        self.model.note_reuse(now.since(sample.time), now);
        if self
            .model
            .site_since(sample.row.into(), sample.time, now)?
            .is_none()
        {
            return Ok(());
        }
        let last = self.model.bucket(now.since(sample.time));
        self.model
            .observe(sample.row.into(), sample.counted.into()..last + 1, true)?;
        let rules = self.sites.rules;
        if let Some(site) = self.site_of(&sample)? {
            site.note_reuse(references.since(sample.reference), rules);
        }
        Ok(())
    }

    /// `None` if the sample's group or signature has been dropped since.
    fn site_of(&mut self, sample: &Followed) -> Checked<Option<&mut Site>> {
        match self
            .model
            .site_since(sample.row.into(), sample.time, self.header.now)?
        {
            Some(site) => {
                self.sites
                    .unchanged_since(site, sample.reference, self.header.references)
            }
            None => Ok(None),
        }
    }

    /// Ages the next few samples, so that all are visited four times in a turnover of the cache.
    fn take_census(&mut self) -> Checked<()> {
        let (header, samples) = (&mut *self.header, self.samples.as_mut_slice());
        let round = u64::from(self.sites.rules.slots.max(1)) * u64::from(MISS_TICKS) / 4;
        let due = u64::from(header.now.since(header.census_time)) * samples.len() as u64 / round;
        if due > 0 {
            header.census_time = header.now;
        }
        for _ in 0..due.min(MOST_AGED) {
            header.census = if header.census as usize + 1 < samples.len() {
                header.census + 1
            } else {
                0
            };
            let sample = samples.at_mut(header.census)?;
            if sample.key != BlockKey::NONE {
                count_survival(&mut self.model, sample, header.now)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn push_recent(&mut self, slot: Slot) {
        let header = &mut *self.header;
        header.recent_top = header.recent_top.wrapping_add(1);
        header.recent_unseen = header.recent_unseen.min(self.recent.len() as u32 - 1) + 1;
        self.recent[header.recent_top as usize & (self.recent.len() - 1)] = slot.0;
    }

    fn pop_recent(&mut self) -> u32 {
        let header = &mut *self.header;
        let slot = self.recent[header.recent_top as usize & (self.recent.len() - 1)];
        header.recent_top = header.recent_top.wrapping_sub(1);
        header.recent_unseen -= 1;
        slot
    }

    /// Prices the slot's block against the best so far, and shortlists the loser.
    #[inline]
    fn consider(&mut self, slot: u32, age_owed: u32, best: &mut Candidate) -> Checked<()> {
        let Some(record) = self
            .records
            .get(slot as usize)
            .filter(|record| record.is_tracked() && slot != best.slot)
        else {
            return Ok(());
        };
        let age = self.header.now.since(record.last_used);
        let gain = if age < age_owed {
            // Above every gain, and the oldest first.
            GainRank::MAX - (age >> self.epoch_bits).min((DOUBLING - 1).into()) as GainRank
        } else {
            let reward = GainRank::from(record.usage().reuses().min(REUSES_REWARDED)) * DOUBLING;
            self.model
                .gain(
                    record.row.into(),
                    Habit(record.habit),
                    record.last_used,
                    self.header.now,
                )?
                .saturating_add(reward)
                .min(GainRank::MAX - DOUBLING)
        };
        let mut loser = Candidate::new(slot, gain, record.last_used);
        if loser.order < best.order {
            std::mem::swap(&mut loser, best);
        }
        if loser.slot != u32::MAX {
            self.shortlist.offer(loser);
        }
        Ok(())
    }

    /// For a cache so empty that the search met no block.
    fn any_tracked(&self) -> Checked<Slot> {
        let start = scale(self.header.search, self.records.len()) as usize;
        let mut slots = (start..self.records.len()).chain(0..start);
        let slot = slots.find(|&slot| self.records[slot].is_tracked());
        slot.map(|slot| Slot(slot as u32))
            .ok_or(Damaged("the count of tracked blocks is wrong"))
    }
}

/// Tells the sample's group of the buckets that it has passed unused, and drops it if it can
/// tell no more.
#[inline]
fn count_survival(model: &mut Model, sample: &mut Followed, now: Tick) -> Checked<()> {
    let reached = model.bucket(now.since(sample.time));
    if reached <= sample.counted.into() {
        return Ok(());
    }
    let has_group = model
        .site_since(sample.row.into(), sample.time, now)?
        .is_some();
    if has_group {
        model.observe(sample.row.into(), sample.counted.into()..reached, false)?;
    }
    sample.counted = reached as u16;
    if !has_group || reached == BUCKETS - 1 {
        sample.key = BlockKey::NONE;
    }
    Ok(())
}
