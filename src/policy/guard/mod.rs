//! `pcc` with its guard: the paper's classes, checked against each block's own history.
//!
//! As published, a signature that rereads is looping, and all its blocks have one period. That is
//! ruinous where one call site carries all kinds of traffic. Here the looping partition holds the
//! blocks that have shown the shortest periods, whoever read them.
//!
//! 1. A block enters the looping partition while that has room. Otherwise it must come back
//!    sooner than the oldest block there, which then leaves. The measure is the time that a
//!    block's last three uses span, after LIRS2 (Zhong, Zhao and Jiang, SYSTOR 2021). [`History`]
//!    knows it for blocks that have left, and a looping signature vouches for its new blocks.
//!    [`duels`] sets the margin.
//! 2. A block that is turned away goes by its signature's class: to the other partition, an LRU
//!    list, or to the sequential one, which is emptied first.
//! 3. The other partition is small ([`shares`]). It grows, up to the whole cache, while the policy
//!    misses more often than LRU would ([`LruShadow`]).
//! 4. Before all that, the blocks of an ended job go ([`activity`]).
//!
//! Ages are on a clock that is cut into epochs, and that skips a block's further uses within one
//! epoch. Such a burst says nothing about the block's period.

mod activity;
mod duels;
mod interval;
mod partitions;
mod shares;

use bytemuck::{Pod, Zeroable};

use self::activity::Activity;
use self::duels::Duels;
use self::interval::{Interval, Past};
use self::partitions::{Partitions, Record};
use self::shares::Shares;
use crate::algorithm::Algorithm;
use crate::classifier::{Classifier, Verdict};
use crate::hindsight::{History, HistoryKey, LruShadow, Outcome};
use crate::math::{BlockKey, Tick};
use crate::memory::{Carver, Checked, Damaged};
use crate::sites::Sites;
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

/// Misses alone would fill the cache in this many epochs, or up to twice as many.
const EPOCHS_PER_TURNOVER: u32 = 64;
/// More would let one burst of misses flush a database's loops.
const BLOCKS_PER_MISS: i64 = 1;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Clocks {
    /// Counts every reference, for the signatures' periods.
    references: Tick,
    now: Tick,
}

pub(crate) struct Guarded<'a> {
    clocks: &'a mut Clocks,
    duels: &'a mut Duels,
    classifier: Classifier<'a>,
    activity: Activity<'a>,
    history: History<'a>,
    lru: LruShadow<'a>,
    shares: Shares<'a>,
    partitions: Partitions<'a>,
    /// An epoch's length is two to this power.
    epoch_bits: u32,
}

#[inline]
fn sites(sizing: &Sizing) -> usize {
    Sites::capacity(sizing.entries(20, Sites::ENTRY_BYTES + Activity::SITE_BYTES))
}

#[inline]
fn history_sets(sizing: &Sizing) -> usize {
    History::sets(sizing.slots, sizing.entries(35, History::SET_BYTES))
}

impl<'a> Algorithm<'a> for Guarded<'a> {
    type Record = Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(sizing: &Sizing) -> usize {
        Classifier::bytes(sizing, sites(sizing))
            + size_of::<Clocks>()
            + size_of::<Duels>()
            + Activity::bytes(sites(sizing))
            + history_sets(sizing) * History::SET_BYTES
            + LruShadow::BYTES
            + Shares::BYTES
            + Partitions::BYTES
    }

    #[inline]
    fn open(sizing: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let epoch_bits = (sizing.slots / EPOCHS_PER_TURNOVER)
            .clamp(1, History::LONGEST_EPOCH)
            .ilog2();
        Ok(Guarded {
            classifier: Classifier::open(sizing, &mut tables, sites(sizing), true)?,
            clocks: tables.one()?,
            duels: tables.one()?,
            activity: Activity::open(&mut tables, sites(sizing), sizing.slots)?,
            history: History::open(&mut tables, history_sets(sizing), epoch_bits)?,
            lru: LruShadow::open(&mut tables, epoch_bits, BLOCKS_PER_MISS)?,
            shares: Shares::open(&mut tables, sizing.slots)?,
            partitions: Partitions::open(&mut tables, records)?,
            epoch_bits,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let key = BlockKey::of(reference.file, reference.block);
        let found = *self.partitions.record(slot.0)?;
        let held_in = found.partition();
        let references = self.clocks.references.advance();
        let sampled_reuse = match held_in.is_none() || found.is_sampled() {
            true => self.classifier.end_sample(key, references)?,
            false => None,
        };
        if held_in.is_some() {
            self.classifier.sites.note_departure(found.site())?;
        }
        let verdict =
            self.classifier
                .classify(reference.signature, key, held_in.is_some(), references)?;
        self.activity
            .note_use(verdict.site, reference.process, self.clocks.now)?;
        if held_in.is_some() && (found.last_used.0 ^ self.clocks.now.0) >> self.epoch_bits == 0 {
            self.partitions.touch(slot.0, verdict)?;
            return Ok(verdict.class);
        }

        let now = self.advance();
        let key = HistoryKey::of(reference.file, reference.block);
        self.duels.note_use(key);
        let past = match held_in {
            Some(_) => Some(found.past(now)),
            None => self.history.take(key, now)?.map(|block| Past {
                age: block.age,
                interval: Interval(block.note),
            }),
        };
        let outcome = Outcome::of(held_in.is_some(), self.classifier.sites.get(verdict.site)?);
        self.lru
            .note_use(past.map(|past| past.age), outcome, reference.process, now);
        if let Some(reuse) = sampled_reuse {
            let time = past.map_or(reuse.time, |past| past.age.min(reuse.time));
            self.activity.note_reuse(time, now);
        }
        let partition = match held_in {
            Some(Class::Looping) => Class::Looping,
            _ => self.choose_partition(key, verdict, past, held_in.is_none())?,
        };
        let interval = past.map_or(Interval::NONE, |past| Interval::of(past.age));
        self.partitions
            .place(slot.0, Record::new(key, now, interval, verdict), partition)?;
        Ok(verdict.class)
    }

    fn evict(&mut self) -> Checked<Option<Slot>> {
        let Some(victim) = self.find_victim()? else {
            return Ok(None);
        };
        let record = self
            .partitions
            .release(victim)?
            .ok_or(Damaged("a listed block is not tracked"))?;
        self.classifier.sites.note_departure(record.site())?;
        self.history.insert(
            record.key,
            record.last_used,
            record.interval.0,
            self.clocks.now,
        )?;
        self.shares.note_eviction(self.partitions.held());
        Ok(Some(Slot(victim)))
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        let released = self.partitions.release(slot.0)?;
        released.map_or(Ok(()), |record| {
            self.classifier.sites.note_departure(record.site())
        })
    }

    fn validate(&self) -> Checked<u32> {
        let tracked = self.partitions.validate()?;
        self.classifier.sites.validate(tracked)?;
        Ok(tracked)
    }

    fn partition_sizes(&self) -> [u32; 3] {
        self.classifier.sites.resident_by_class()
    }

    fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        self.classifier.sites.describe(each);
    }

    fn teach(&mut self, signature: Signature, learned: &Learned) -> Checked<()> {
        self.classifier
            .teach(signature, learned, self.clocks.references)
            .map(drop)
    }
}

impl Guarded<'_> {
    #[inline]
    fn advance(&mut self) -> Tick {
        let now = self.clocks.now.advance();
        if now.0.trailing_zeros() >= self.epoch_bits {
            let held = self.partitions.held();
            self.lru
                .begin_epoch(now, self.shares.floor().max(held), 1 << self.epoch_bits);
            self.shares.begin_epoch(now.0 >> self.epoch_bits, held);
        }
        now
    }

    /// For a block that is not in the looping partition. It may push another block out of there.
    #[inline]
    fn choose_partition(
        &mut self,
        key: HistoryKey,
        verdict: Verdict,
        past: Option<Past>,
        is_miss: bool,
    ) -> Checked<Class> {
        let is_young = self
            .shares
            .is_young(self.classifier.sites.get(verdict.site)?);
        let is_on_trial =
            verdict.class == Class::Other || is_young && verdict.class == Class::Sequential;
        if is_on_trial && is_miss {
            self.shares.note_trial(is_young);
        }
        let [_, looping, other] = Class::ALL.map(|partition| self.partitions.list(partition).len());
        let owed = self.lru.blocks_owed();
        if looping < self.shares.of_looping(other, owed) {
            return Ok(Class::Looping);
        }
        if self.beats_oldest_looping(verdict, past)? {
            if let Some(oldest) = self.partitions.list(Class::Looping).oldest() {
                let rival = self.partitions.record(oldest)?.key;
                self.duels
                    .begin(key, rival, self.clocks.now, looping.saturating_mul(8));
            }
            self.partitions.demote_oldest_looping()?;
            return Ok(Class::Looping);
        }
        Ok(match is_on_trial || self.shares.is_much(owed) {
            true => Class::Other,
            false => Class::Sequential,
        })
    }

    #[inline]
    fn beats_oldest_looping(&self, verdict: Verdict, past: Option<Past>) -> Checked<bool> {
        let sites = &self.classifier.sites;
        // A span that is guessed counts as longer than one that was seen.
        let span = match past {
            Some(Past { age, interval }) => {
                u64::from(age) + interval.time().unwrap_or(u64::from(age) * 5 / 2)
            }
            None if verdict.class == Class::Looping => 3 * sites.get(verdict.site)?.wait_for_hit(),
            None => return Ok(false),
        };
        let Some(oldest) = self.partitions.list(Class::Looping).oldest() else {
            return Ok(true);
        };
        let rival = self.partitions.record(oldest)?;
        let age = u64::from(self.clocks.now.since(rival.last_used));
        let interval = rival.interval.time();
        // A block that has waited long gains little from one short interval before that.
        let rivals_span = age + interval.map_or(age + age / 2, |time| time.max(age / 2));
        if span * self.duels.newcomer_tenths() < rivals_span * 10 {
            return Ok(true);
        }
        // As in the paper, a scan gives way to any loop.
        Ok(interval.is_none()
            && verdict.class == Class::Looping
            && sites.get(rival.site())?.class(sites.rules) == Class::Sequential)
    }

    #[inline]
    fn find_victim(&mut self) -> Checked<Option<u32>> {
        let [sequential, looping, other] =
            Class::ALL.map(|partition| *self.partitions.list(partition));
        let Some(oldest) = looping.oldest() else {
            return Ok(sequential.newest().or(other.oldest()));
        };
        let (now, record) = (self.clocks.now, self.partitions.record(oldest)?);
        let age = now.since(record.last_used);
        if self
            .activity
            .is_left_behind(age, record.site(), &self.classifier.sites, now)?
        {
            return Ok(Some(oldest));
        }
        let (owed, trial) = (self.lru.blocks_owed(), self.shares.of_trial());
        if other.len() > owed.max(trial) {
            return Ok(other.oldest());
        }
        if sequential.len() > 0 {
            return Ok(sequential.newest());
        }
        // The other partition never keeps a block that LRU would evict first.
        if let Some(slot) = other.oldest()
            && now.since(self.partitions.record(slot)?.last_used) > age
        {
            return Ok(Some(slot));
        }
        if self.shares.follows_lru(owed) {
            return Ok(Some(oldest));
        }
        // The looping partition must shrink, and its oldest block is the next that a loop wants.
        let newer = self
            .partitions
            .newest_looping_that_waits(u64::from(age) * 7 / 10)?;
        Ok(newer.or(Some(oldest)))
    }
}
