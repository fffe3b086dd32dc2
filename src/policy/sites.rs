//! What is known about each call site: PCC's PC table (Gniady, Butt and Hu, section 4.1).
//!
//! A sampled reference adds to its signature's Seq. When the block is used again, that count
//! moves to Loop, and the time between the two uses enters the period.

use bytemuck::{Pod, Zeroable};

use crate::directory::{Directory, Entry};
use crate::math::{Tick, average};
use crate::memory::{At, Carver, Checked, ensure};
use crate::units::{Class, Learned, Signature, SignatureInfo};

/// The unit of `Site::early_share`.
const WHOLE: u32 = 1 << 16;

/// A signature is mixed if more than this share of its reuses are early.
const MIXED_SHARE: u32 = WHOLE / 16;
/// How many samples each average spans.
const PERIOD_SAMPLES: u32 = 8;
const EARLY_SAMPLES: u32 = 32;
const LONGEST_SAMPLES: u32 = 256;
/// Seq and Loop are halved when one reaches this many times the cache's size.
const COUNT_LIMIT: u32 = 32;

/// What a verdict depends on besides the signature's own history.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub threshold: u32,
    /// The references that one sample stands for; at least 1.
    pub sampling_period: u32,
    pub slots: u32,
    pub guarded: bool,
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Site {
    pub references: u64,
    hits: u64,
    pub seq_count: u32,
    pub loop_count: u32,
    pub period: u32,
    pub until_sample: u32,
    /// Samples older than this belong to the entry's previous signature.
    born: Tick,
    resident: u32,
    /// The share of recent reuses that came long before the period was up.
    early_share: u32,
    /// A fading maximum of the reuse times.
    longest: u32,
}

impl Site {
    pub fn class(&self, rules: Rules) -> Class {
        if rules.guarded && self.is_mixed() {
            Class::Other
        } else if self.loop_count > self.seq_count {
            Class::Looping
        } else if self.seq_count >= rules.threshold {
            Class::Sequential
        } else {
            Class::Other
        }
    }

    /// Whether some of its blocks come back so soon that MRU would lose hits that LRU gets.
    pub fn is_mixed(&self) -> bool {
        self.early_share > MIXED_SHARE
    }

    /// Whether most of its blocks come back, and none has come early.
    pub fn is_pure_loop(&self) -> bool {
        // The average is never zero, and never falls back this far.
        self.loop_count > self.seq_count && self.early_share <= 1
    }

    /// Whether enough of its blocks have come back, and evenly enough, to trust [`Self::overdue`].
    pub fn has_steady_loop(&self) -> bool {
        self.loop_count > self.seq_count / 4 && !self.is_mixed()
    }

    /// The age past which a block has missed its turn; zero if unknown.
    pub fn overdue(&self) -> u32 {
        self.longest.saturating_add(self.longest / 2)
    }

    /// How long it may go quiet between two passes. One freak pause must not keep an ended job's
    /// blocks for as long again.
    pub fn longest_pause(&self) -> u32 {
        self.overdue().min(self.period.saturating_mul(2))
    }

    /// The period, stretched by the share of blocks that are held for nothing.
    pub fn wait_for_hit(&self) -> u64 {
        let wasted =
            u64::from(self.period) * u64::from(self.seq_count) / u64::from(self.loop_count.max(1));
        (u64::from(self.period) + wasted).min(u32::MAX.into())
    }

    #[inline]
    pub fn note_reference(&mut self, is_hit: bool) {
        self.references = self.references.wrapping_add(1);
        self.hits = self.hits.wrapping_add(is_hit.into());
        self.resident = self.resident.wrapping_add(1);
    }

    pub fn note_sample(&mut self, rules: Rules) {
        self.seq_count = self.seq_count.saturating_add(rules.sampling_period);
        // Halving keeps the verdict, and lets a long-lived signature change its ways.
        if self.seq_count.max(self.loop_count) / COUNT_LIMIT
            > rules.slots.max(rules.threshold).min(1 << 26)
        {
            self.seq_count /= 2;
            self.loop_count /= 2;
        }
    }

    /// A sample was dropped at `age`. If its turn had not come, it says nothing against a loop.
    pub fn note_lost_sample(&mut self, age: u32, rules: Rules) {
        if age < self.period {
            self.seq_count = self.seq_count.saturating_sub(rules.sampling_period);
        }
    }

    /// A sample's block was used again after `time` references.
    pub fn note_reuse(&mut self, time: u32, rules: Rules) {
        self.seq_count = self.seq_count.saturating_sub(rules.sampling_period);
        self.loop_count = self.loop_count.saturating_add(rules.sampling_period);
        let reuses = self.loop_count / rules.sampling_period;
        self.period = average(self.period, time, reuses.min(PERIOD_SAMPLES));
        self.longest = time.max(self.longest - self.longest / LONGEST_SAMPLES);
        // A loop's period is at least its length, which Seq counts, along with any lost samples.
        let length = match self.loop_count > self.seq_count {
            true => self.seq_count.min(self.overdue()),
            false => self.seq_count,
        };
        let is_within_lrus_reach = time / 2 < rules.slots;
        let is_early = is_within_lrus_reach && time < self.period.max(length) / 2;
        self.early_share = average(
            self.early_share.max(1),
            u32::from(is_early) * WHOLE,
            EARLY_SAMPLES,
        );
    }

    pub fn learn(&mut self, learned: &Learned) {
        let excess_bits =
            32u32.saturating_sub((learned.seq_count | learned.loop_count).leading_zeros());
        self.seq_count = (learned.seq_count >> excess_bits) as u32;
        self.loop_count = (learned.loop_count >> excess_bits) as u32;
        self.period = u32::try_from(learned.period).unwrap_or(u32::MAX);
        self.longest = self.period;
    }
}

pub(crate) struct Sites<'a> {
    directory: Directory<'a>,
    sites: &'a mut [Site],
    pub rules: Rules,
}

impl<'a> Sites<'a> {
    pub const ENTRY_BYTES: usize = Directory::ENTRY_BYTES + size_of::<Site>();

    /// The nearest usable capacity that is at most `wanted`. The largest workload that we know
    /// has 501 signatures.
    pub fn capacity(wanted: usize) -> usize {
        Directory::capacity(wanted.min(2048))
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, capacity: usize, rules: Rules) -> Checked<Self> {
        Ok(Sites {
            directory: Directory::open(tables, capacity)?,
            sites: tables.many(capacity)?,
            rules,
        })
    }

    /// A signature that takes over an entry takes over its cached blocks too, until they go.
    #[inline]
    pub fn enter(&mut self, signature: Signature, now: Tick) -> Checked<Entry> {
        let entry = self.directory.enter(signature.0, now)?;
        if entry.is_new {
            let site = self.sites.at_mut(entry.index)?;
            *site = Site {
                born: now,
                resident: site.resident,
                ..Site::default()
            };
        }
        Ok(entry)
    }

    #[inline]
    pub fn get(&self, index: u32) -> Checked<&Site> {
        self.sites.at(index)
    }

    #[inline]
    pub fn get_mut(&mut self, index: u32) -> Checked<&mut Site> {
        self.sites.at_mut(index)
    }

    /// The site, unless its entry has changed hands since `then`.
    pub fn unchanged_since(
        &mut self,
        index: u32,
        then: Tick,
        now: Tick,
    ) -> Checked<Option<&mut Site>> {
        let site = self.sites.at_mut(index)?;
        Ok((now.since(then) <= now.since(site.born)).then_some(site))
    }

    /// One of the site's blocks has left the cache, or is being used again.
    #[inline]
    pub fn note_departure(&mut self, index: u32) -> Checked<()> {
        let site = self.sites.at_mut(index)?;
        site.resident = site.resident.wrapping_sub(1);
        Ok(())
    }

    /// Cached blocks by their signature's class.
    pub fn resident_by_class(&self) -> [u32; 3] {
        let mut sizes = [0u32; 3];
        for site in self.sites.iter() {
            let size = &mut sizes[site.class(self.rules) as usize];
            *size = size.saturating_add(site.resident);
        }
        sizes
    }

    pub fn validate(&self, tracked: u32) -> Checked<()> {
        let resident: u64 = self.sites.iter().map(|site| u64::from(site.resident)).sum();
        ensure(
            resident == tracked.into(),
            "the signatures' blocks do not add up",
        )
    }

    pub fn describe(&self, each: &mut dyn FnMut(SignatureInfo)) {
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
}
