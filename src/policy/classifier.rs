//! PCC's classification by call site, with its block sampling (Gniady, Butt and Hu, section 4.2).

use bytemuck::{Pod, Zeroable};

use crate::math::{BlockKey, Tick};
use crate::memory::{Carver, Checked};
use crate::samples::{Sample, Samples};
use crate::sites::{Rules, Sites};
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Signature};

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

/// A sampled block has been used again.
pub(crate) struct Reuse {
    pub time: u32,
    /// The site that used it before, if that is still known.
    pub site: Option<u32>,
}

#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub site: u32,
    pub class: Class,
    pub is_sampled: bool,
}

pub(crate) struct Classifier<'a> {
    pub sites: Sites<'a>,
    samples: Samples<'a, BlockSample>,
}

impl<'a> Classifier<'a> {
    /// Enough to follow a loop of some sixteen times the cache, where the budget allows.
    #[inline]
    fn samples(sizing: &Sizing) -> usize {
        let wanted =
            (sizing.slots as usize * 16 / sizing.params.sampling_period.max(1) as usize).max(1024);
        Samples::<BlockSample>::capacity(wanted.min(sizing.entries(25, size_of::<BlockSample>())))
    }

    pub fn bytes(sizing: &Sizing, sites: usize) -> usize {
        sites * Sites::ENTRY_BYTES + Self::samples(sizing) * size_of::<BlockSample>()
    }

    #[inline]
    pub fn open(
        sizing: &Sizing,
        tables: &mut Carver<'a>,
        sites: usize,
        guarded: bool,
    ) -> Checked<Self> {
        // The guard must judge a signature before it has filled even a tiny cache.
        let longest_gap = if guarded { sizing.slots / 64 } else { u32::MAX };
        let rules = Rules {
            threshold: sizing.params.threshold,
            sampling_period: sizing.params.sampling_period.min(longest_gap).max(1),
            slots: sizing.slots,
            guarded,
        };
        Ok(Classifier {
            sites: Sites::open(tables, sites, rules)?,
            samples: Samples::open(tables, Self::samples(sizing))?,
        })
    }

    /// Ends the block's sample, if it has one, and credits the signature that began it.
    #[inline]
    pub fn end_sample(&mut self, key: BlockKey, now: Tick) -> Checked<Option<Reuse>> {
        let Some(sample) = self.samples.take(key)? else {
            return Ok(None);
        };
        let (time, rules) = (now.since(sample.time), self.sites.rules);
        let site = self.sites.unchanged_since(sample.site, sample.time, now)?;
        let site = site.map(|site| {
            site.note_reuse(time, rules);
            sample.site
        });
        Ok(Some(Reuse { time, site }))
    }

    /// Returns the signature's site.
    pub fn teach(&mut self, signature: Signature, learned: &Learned, now: Tick) -> Checked<u32> {
        let index = self.sites.enter(signature, now)?.index;
        self.sites.get_mut(index)?.learn(learned);
        Ok(index)
    }

    /// Counts a reference, and begins a sample if one is due.
    #[inline]
    pub fn classify(
        &mut self,
        signature: Signature,
        key: BlockKey,
        is_hit: bool,
        now: Tick,
    ) -> Checked<Verdict> {
        let (rules, index) = (self.sites.rules, self.sites.enter(signature, now)?.index);
        let site = self.sites.get_mut(index)?;
        site.note_reference(is_hit);
        let (class, is_sampled) = (site.class(rules), site.until_sample == 0);
        if is_sampled {
            site.until_sample = rules.sampling_period - 1;
            site.note_sample(rules);
            self.samples.insert(
                BlockSample {
                    key,
                    time: now,
                    site: index,
                },
                now,
            )?;
        } else {
            site.until_sample -= 1;
        }
        Ok(Verdict {
            site: index,
            class,
            is_sampled,
        })
    }
}
