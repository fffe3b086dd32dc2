//! Gives each signature of PCC's classifier a queue, priced by its period.

use super::partitions::{Partitions, Placement};
use super::queues::Outlook;
use super::record::Record;
use crate::classifier::Classifier;
use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::sites::Sites;
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Signature, SignatureInfo};

pub(crate) struct SignatureDetector<'a>(Classifier<'a>);

impl<'a> SignatureDetector<'a> {
    /// The table's entries. Each has the queue of the same index.
    pub fn queues(sizing: &Sizing) -> usize {
        Sites::capacity(sizing.entries(28, Sites::ENTRY_BYTES + Partitions::QUEUE_BYTES))
    }

    pub fn bytes(sizing: &Sizing) -> usize {
        Classifier::bytes(sizing, Self::queues(sizing))
    }

    #[inline]
    pub fn open(sizing: &Sizing, tables: &mut Carver<'a>) -> Checked<Self> {
        Classifier::open(sizing, tables, Self::queues(sizing), false).map(SignatureDetector)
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
        let now = partitions.now();
        if found.may_be_sampled()
            && let Some(reuse) = self.0.end_sample(key, now)?
        {
            partitions.note_reuse(reuse.time);
            if let Some(site) = reuse.site {
                self.publish(site, partitions)?;
            }
        }
        if found.is_tracked() {
            self.note_departure(found)?;
        }
        let verdict = self.0.classify(signature, key, found.is_tracked(), now)?;
        if verdict.is_sampled {
            self.publish(verdict.site, partitions)?;
        }
        let placement = Placement {
            queue: verdict.site,
            in_other: verdict.class == Class::Other,
            signature: verdict.site,
            sampled: verdict.is_sampled,
        };
        Ok((verdict.class, placement))
    }

    /// The block has left the cache, or is being used again.
    #[inline]
    pub fn note_departure(&mut self, record: &Record) -> Checked<()> {
        self.0.sites.note_departure(record.signature())
    }

    pub fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        self.0.sites.describe(each);
    }

    pub fn teach(
        &mut self,
        signature: Signature,
        learned: &Learned,
        partitions: &mut Partitions,
    ) -> Checked<()> {
        let site = self.0.teach(signature, learned, partitions.now())?;
        self.publish(site, partitions)
    }

    /// Tells the partitions what the signature's queue is worth now.
    fn publish(&self, index: u32, partitions: &mut Partitions) -> Checked<()> {
        let site = self.0.sites.get(index)?;
        let is_looping = site.class(self.0.sites.rules) == Class::Looping;
        let outlook = Outlook {
            period: if is_looping { site.period } else { 0 },
            overdue: site.overdue(),
            longest_pause: site.longest_pause(),
        };
        partitions.set_outlook(index, outlook)
    }
}
