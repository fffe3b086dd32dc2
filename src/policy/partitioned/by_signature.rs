//! PCC's classification by call site, with its block sampling (Gniady, Butt and Hu, section 4.2).
//!
//! The guard is ours. As published, a signature that rereads is looping and gets MRU, even if most
//! of its blocks come back at once. With the guard such a *mixed* signature is classed other. Its
//! blocks pass through that partition's LRU list and only then join its queue, so marginal gain
//! decides how much of the cache runs LRU for it and how much MRU.

use bytemuck::{Pod, Zeroable};

use super::partitions::{PROBATION_PARTS, Partitions, Placement};
use super::queues::Outlook;
use super::record::Record;
use crate::math::{BlockKey, Tick, average};
use crate::memory::{At, Carver, Checked};
use crate::samples::{Sample, Samples};
use crate::sites::{Rules, Site, Sites};
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Signature, SignatureInfo};

/// An entry of the paper's block table.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct BlockSample {
    key: BlockKey,
    time: Tick,
    site: u32,
}

impl Sample for BlockSample {
    fn key(&self) -> BlockKey {
        self.key
    }

    fn time(&self) -> Tick {
        self.time
    }
}

/// The guard's count of the reuses that a signature's queue is there for: those that the other
/// partition did not catch.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct LateReuses {
    count: u32,
    period: u32,
}

pub(crate) struct SignatureDetector<'a> {
    sites: Sites<'a>,
    late: &'a mut [LateReuses],
    samples: Samples<'a, BlockSample>,
}

const LATE_PERIOD_SAMPLES: u32 = 32;
const SITE_BYTES: usize = Sites::ENTRY_BYTES + size_of::<LateReuses>();

impl<'a> SignatureDetector<'a> {
    /// The table's entries. Each has the queue of the same index.
    pub fn queues(sizing: &Sizing) -> usize {
        Sites::capacity(sizing.entries(30, SITE_BYTES + Partitions::QUEUE_BYTES))
    }

    /// Enough to follow a loop of some sixteen times the cache, where the budget allows.
    fn samples(sizing: &Sizing) -> usize {
        let wanted =
            (sizing.slots as usize * 16 / sizing.params.sampling_period.max(1) as usize).max(1024);
        Samples::<BlockSample>::capacity(wanted.min(sizing.entries(25, size_of::<BlockSample>())))
    }

    pub fn bytes(sizing: &Sizing) -> usize {
        Self::queues(sizing) * SITE_BYTES + Self::samples(sizing) * size_of::<BlockSample>()
    }

    #[inline]
    pub fn open(sizing: &Sizing, tables: &mut Carver<'a>, guarded: bool) -> Checked<Self> {
        // The guard must judge a signature before it has filled even a tiny cache.
        let longest_gap = if guarded { sizing.slots / 64 } else { u32::MAX };
        let rules = Rules {
            threshold: sizing.params.threshold,
            sampling_period: sizing.params.sampling_period.min(longest_gap).max(1),
            slots: sizing.slots,
            guarded,
        };
        Ok(SignatureDetector {
            sites: Sites::open(tables, Self::queues(sizing), rules)?,
            late: tables.many(Self::queues(sizing))?,
            samples: Samples::open(tables, Self::samples(sizing))?,
        })
    }

    /// Classifies a reference to the block whose record was `found`.
    #[inline]
    pub fn classify(
        &mut self,
        signature: Signature,
        key: BlockKey,
        found: &Record,
        partitions: &mut Partitions,
    ) -> Checked<(Class, Placement)> {
        if found.may_be_sampled()
            && let Some(sample) = self.samples.take(key)?
        {
            self.credit_reuse(sample, found.is_in_other(), partitions)?;
        }
        if found.is_tracked() {
            self.note_departure(found)?;
        }
        let (rules, index) = (self.sites.rules, self.enter(signature, partitions)?);
        let site = self.sites.get_mut(index)?;
        site.note_reference(found.is_tracked());
        let class = site.class(rules);
        let is_young = rules.guarded
            && class == Class::Sequential
            && site.references < u64::from(rules.slots / PROBATION_PARTS);
        let sampled = site.until_sample == 0;
        if sampled {
            site.until_sample = rules.sampling_period - 1;
            site.note_sample(rules);
            let now = partitions.now();
            self.samples.insert(
                BlockSample {
                    key,
                    time: now,
                    site: index,
                },
                now,
            )?;
            self.publish(index, partitions)?;
        } else {
            site.until_sample -= 1;
        }
        Ok((
            class,
            Placement {
                queue: index,
                in_other: class == Class::Other || is_young,
                signature: index,
                sampled,
            },
        ))
    }

    /// The block has left the cache, or is being used again.
    #[inline]
    pub fn note_departure(&mut self, record: &Record) -> Checked<()> {
        self.sites.note_departure(record.signature())
    }

    pub fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        self.sites.describe(each);
    }

    pub fn teach(
        &mut self,
        signature: Signature,
        learned: &Learned,
        partitions: &mut Partitions,
    ) -> Checked<()> {
        let index = self.enter(signature, partitions)?;
        let site = self.sites.get_mut(index)?;
        site.learn(learned);
        *self.late.at_mut(index)? = LateReuses {
            count: site.loop_count,
            period: site.period,
        };
        self.publish(index, partitions)
    }

    #[inline]
    fn enter(&mut self, signature: Signature, partitions: &mut Partitions) -> Checked<u32> {
        let entry = self.sites.enter(signature, partitions.now())?;
        if entry.is_new {
            *self.late.at_mut(entry.index)? = LateReuses::default();
        }
        Ok(entry.index)
    }

    fn credit_reuse(
        &mut self,
        sample: BlockSample,
        was_in_other: bool,
        partitions: &mut Partitions,
    ) -> Checked<()> {
        let (now, rules) = (partitions.now(), self.sites.rules);
        let time = now.since(sample.time);
        partitions.note_reuse(time);
        let Some(site) = self.sites.unchanged_since(sample.site, sample.time, now)? else {
            return Ok(());
        };
        site.note_reuse(time, rules);
        if !(was_in_other && site.is_mixed()) {
            let late = self.late.at_mut(sample.site)?;
            late.count = late
                .count
                .saturating_add(rules.sampling_period)
                .min(site.loop_count);
            late.period = average(
                late.period,
                time,
                (late.count / rules.sampling_period).min(LATE_PERIOD_SAMPLES),
            );
        }
        self.publish(sample.site, partitions)
    }

    /// Tells the partitions what the signature's queue is worth now.
    fn publish(&mut self, index: u32, partitions: &mut Partitions) -> Checked<()> {
        let rules = self.sites.rules;
        partitions.set_outlook(
            index,
            outlook(self.sites.get_mut(index)?, *self.late.at(index)?, rules),
        )
    }
}

fn outlook(site: &Site, late: LateReuses, rules: Rules) -> Outlook {
    let period = if rules.guarded && late.count > 0 {
        // Where reuse times vary, it is the blocks with long ones that fill the queue.
        let wait = if site.is_mixed() {
            late.period.max(site.longest / 2)
        } else {
            late.period
        };
        // Only some blocks come back, and the others are held for nothing.
        let followed = u64::from(site.seq_count) + u64::from(late.count);
        let held = u64::from(wait).saturating_mul(followed) / u64::from(late.count);
        u32::try_from(held).unwrap_or(u32::MAX)
    } else if site.class(rules) == Class::Looping {
        site.period
    } else {
        0
    };
    let overdue = site.longest.saturating_add(site.longest / 2);
    let is_regular = !(rules.guarded && site.is_mixed());
    Outlook {
        period,
        overdue,
        // One freak pause must not keep an ended job's blocks for as long again.
        longest_pause: if is_regular {
            overdue.min(site.period.saturating_mul(2))
        } else {
            0
        },
    }
}
