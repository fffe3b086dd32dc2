//! PCC's classification by call site (Gniady, Butt and Hu, sections 4.1 and 4.2), and the guard.
//!
//! A sampled reference adds to its signature's Seq. When the block is used again, that count
//! moves to Loop, and the time between the two uses enters the period.

use bytemuck::{Pod, Zeroable};

use super::queues::Outlook;
use super::{Partitions, Placement, Record};
use crate::directory::Directory;
use crate::math::{BlockKey, Tick, average};
use crate::memory::{At, Carver, Checked};
use crate::samples::{Sample, Samples};
use crate::{Class, Config, Learned, Signature, SignatureInfo};

/// The most that [`Record`] has bits for is 8,192.
const MOST_SIGNATURES: usize = 2048;
/// The unit of `Site::early_share`.
const WHOLE: u32 = 1 << 16;

/// An entry of the paper's PC table.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Site {
    references: u64,
    hits: u64,
    seq_count: u32,
    loop_count: u32,
    period: u32,
    until_sample: u32,
    /// Samples older than this belong to the entry's previous signature.
    born: Tick,
    resident: u32,
    /// The guard: the share of recent reuses that came long before the period was up,
    early_share: u32,
    /// and a fading maximum of the reuse times.
    longest: u32,
    late_period: u32,
    late_count: u32,
}

#[derive(Clone, Copy)]
struct Rules {
    threshold: u32,
    sampling_period: u32,
    slots: u32,
    guarded: bool,
}

impl Site {
    fn published_class(&self, rules: Rules) -> Class {
        if self.loop_count > self.seq_count {
            Class::Looping
        } else if self.seq_count >= rules.threshold {
            Class::Sequential
        } else {
            Class::Other
        }
    }

    fn class(&self, rules: Rules) -> Class {
        match rules.guarded && self.is_mixed() {
            true => Class::Other,
            false => self.published_class(rules),
        }
    }

    fn is_mixed(&self) -> bool {
        self.early_share > WHOLE / 16
    }

    fn note_reuse(&mut self, time: u32, rules: Rules, in_other: bool) {
        self.seq_count = self.seq_count.saturating_sub(rules.sampling_period);
        self.loop_count = self.loop_count.saturating_add(rules.sampling_period);
        let reuses = self.loop_count / rules.sampling_period;
        self.period = average(self.period, time, reuses.min(8));
        self.longest = time.max(self.longest - self.longest / 256);
        let is_early = time / 2 < rules.slots
            && (time < self.period / 2
                || self.loop_count < self.seq_count && time < self.seq_count / 2);
        self.early_share = average(self.early_share.max(1), u32::from(is_early) * WHOLE, 32);
        if !(in_other && self.is_mixed()) {
            self.late_count = self.late_count.saturating_add(rules.sampling_period);
            self.late_period = average(
                self.late_period,
                time,
                (self.late_count / rules.sampling_period).min(32),
            );
        }
    }

    fn outlook(&self, rules: Rules) -> Outlook {
        let overdue = self.longest.saturating_add(self.longest / 2);
        let period = if rules.guarded && self.late_count > 0 {
            // Only some blocks come back, and the others are held for nothing.
            let followed = u64::from(self.seq_count) + u64::from(self.late_count);
            let held =
                u64::from(self.late_period).saturating_mul(followed) / u64::from(self.late_count);
            u32::try_from(held).unwrap_or(u32::MAX)
        } else if self.published_class(rules) == Class::Looping {
            self.period
        } else {
            0
        };
        Outlook { period, overdue }
    }
}

pub(crate) struct SignatureDetector<'a> {
    directory: Directory<'a>,
    sites: &'a mut [Site],
    samples: Samples<'a>,
    rules: Rules,
}

impl<'a> SignatureDetector<'a> {
    /// The table's entries. Each has the queue of the same index.
    pub fn queues(config: &Config) -> usize {
        let entry_bytes = Directory::ENTRY_BYTES + size_of::<Site>() + Partitions::QUEUE_BYTES;
        Directory::capacity(config.entries(30, entry_bytes).min(MOST_SIGNATURES))
    }

    /// Enough to follow a loop of some sixteen times the cache, where the budget allows.
    fn samples(config: &Config) -> usize {
        let wanted =
            (config.slots as usize * 16 / config.params.sampling_period.max(1) as usize).max(1024);
        Samples::capacity(wanted.min(config.entries(25, Samples::ENTRY_BYTES)))
    }

    pub fn bytes(config: &Config) -> usize {
        Self::queues(config) * (Directory::ENTRY_BYTES + size_of::<Site>())
            + Self::samples(config) * Samples::ENTRY_BYTES
    }

    #[inline]
    pub fn open(config: &Config, tables: &mut Carver<'a>, guarded: bool) -> Checked<Self> {
        Ok(SignatureDetector {
            directory: Directory::open(tables, Self::queues(config))?,
            sites: tables.many(Self::queues(config))?,
            samples: Samples::open(tables, Self::samples(config))?,
            rules: Rules {
                threshold: config.params.threshold,
                sampling_period: config.params.sampling_period.max(1),
                slots: config.slots,
                guarded,
            },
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
            self.credit_reuse(sample, partitions, found.is_in_other())?;
        }
        if found.is_tracked() {
            self.note_departure(found)?;
        }
        let (rules, index) = (self.rules, self.enter(signature, partitions)?);
        let site = self.sites.at_mut(index)?;
        site.references = site.references.wrapping_add(1);
        site.hits = site.hits.wrapping_add(found.is_tracked().into());
        site.resident = site.resident.wrapping_add(1);
        let class = site.class(rules);
        let is_young = rules.guarded
            && class == Class::Sequential
            && site.references < u64::from(rules.slots / 32);
        let sampled = site.until_sample == 0;
        if sampled {
            self.take_sample(index, key, partitions)?;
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

    /// The block has left the cache, or is about to get a new signature.
    #[inline]
    pub fn note_departure(&mut self, record: &Record) -> Checked<()> {
        let site = self.sites.at_mut(record.signature())?;
        site.resident = site.resident.wrapping_sub(1);
        Ok(())
    }

    /// A signature that takes over an entry takes over its cached blocks too, which then age out.
    #[inline]
    fn enter(&mut self, signature: Signature, partitions: &mut Partitions) -> Checked<u32> {
        let entry = self.directory.enter(signature.0, partitions.now())?;
        if entry.is_new {
            let site = self.sites.at_mut(entry.index)?;
            *site = Site {
                born: partitions.now(),
                resident: site.resident,
                ..Site::default()
            };
            partitions.set_outlook(entry.index, Outlook::SEQUENTIAL)?;
        }
        Ok(entry.index)
    }

    fn take_sample(
        &mut self,
        index: u32,
        key: BlockKey,
        partitions: &mut Partitions,
    ) -> Checked<()> {
        let site = self.sites.at_mut(index)?;
        site.until_sample = self.rules.sampling_period - 1;
        site.seq_count = site.seq_count.saturating_add(self.rules.sampling_period);
        // Halving keeps the verdict, and lets a long-lived signature change its ways.
        if site.seq_count.max(site.loop_count) / 32
            > self.rules.slots.max(self.rules.threshold).min(1 << 26)
        {
            site.seq_count /= 2;
            site.loop_count /= 2;
            site.late_count /= 2;
        }
        self.samples.insert(Sample {
            key,
            time: partitions.now(),
            owner: index as u16,
            note: 0,
        })?;
        partitions.set_outlook(index, site.outlook(self.rules))
    }

    fn credit_reuse(
        &mut self,
        sample: Sample,
        partitions: &mut Partitions,
        in_other: bool,
    ) -> Checked<()> {
        let (now, index) = (partitions.now(), sample.owner.into());
        let (site, time) = (self.sites.at_mut(index)?, now.since(sample.time));
        partitions.note_reuse(time);
        if time > now.since(site.born) {
            return Ok(());
        }
        site.note_reuse(time, self.rules, in_other);
        partitions.set_outlook(index, site.outlook(self.rules))
    }

    pub fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        for (index, name) in self.directory.iter() {
            let Ok(site) = self.sites.at(index) else {
                return;
            };
            let class = site.class(self.rules);
            each(SignatureInfo {
                signature: Signature(name),
                class,
                period: (class == Class::Looping).then_some(site.period.into()),
                references: site.references,
                hits: site.hits,
                resident: site.resident,
                learned: Learned {
                    seq_count: site.seq_count.into(),
                    loop_count: site.loop_count.into(),
                    period: site.period.into(),
                },
            });
        }
    }

    pub fn teach(
        &mut self,
        signature: Signature,
        learned: &Learned,
        partitions: &mut Partitions,
    ) -> Checked<()> {
        let index = self.enter(signature, partitions)?;
        let site = self.sites.at_mut(index)?;
        let excess_bits =
            32u32.saturating_sub((learned.seq_count | learned.loop_count).leading_zeros());
        site.seq_count = (learned.seq_count >> excess_bits) as u32;
        site.loop_count = (learned.loop_count >> excess_bits) as u32;
        site.period = u32::try_from(learned.period).unwrap_or(u32::MAX);
        (site.longest, site.late_period, site.late_count) =
            (site.period, site.period, site.loop_count);
        partitions.set_outlook(index, site.outlook(self.rules))
    }
}
