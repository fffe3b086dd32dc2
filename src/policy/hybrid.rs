//! `hybrid`: asks both UBM's detector and PCC's, and allocates as UBM does.
//!
//! Babu and Mamatha, "Improving Buffer Cache Hit-Ratio - Enhance Performance". The paper's table
//! for combining the two is not legible in our copy. Our rule: looping if either says so,
//! sequential if both do, and otherwise other.

use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::partitioned::{FileDetector, Partitions, Placement};
use crate::published::{Published, SecondOpinion};
use crate::sizing::Sizing;
use crate::units::{Class, Reference};

/// The part of the budget that the signature detector leaves for sequences.
const SEQUENCES_PERCENT: usize = 18;

pub(crate) type Hybrid<'a> = Published<'a, ByFile<'a>>;

pub(crate) struct ByFile<'a>(FileDetector<'a>);

impl<'a> SecondOpinion<'a> for ByFile<'a> {
    const AGES: bool = true;

    fn queues(sizing: &Sizing) -> usize {
        FileDetector::queues(sizing, SEQUENCES_PERCENT)
    }

    fn bytes(sizing: &Sizing) -> usize {
        FileDetector::bytes(sizing, Self::queues(sizing))
    }

    fn open(sizing: &Sizing, tables: &mut Carver<'a>, first_queue: usize) -> Checked<Self> {
        FileDetector::open(sizing, tables, first_queue, Self::queues(sizing)).map(ByFile)
    }

    fn revise(
        &mut self,
        reference: &Reference,
        key: BlockKey,
        (by_signature, mut placement): (Class, Placement),
        partitions: &mut Partitions,
    ) -> Checked<(Class, Placement)> {
        let (by_file, sequence) = self.0.classify(reference, key, partitions)?;
        let class = match (by_file, by_signature) {
            (Class::Looping, _) | (_, Class::Looping) => Class::Looping,
            (Class::Sequential, Class::Sequential) => Class::Sequential,
            _ => Class::Other,
        };
        // A sequence's own period is more exact than its signature's average.
        if let (Class::Looping, Some(queue)) = (by_file, sequence) {
            placement.queue = queue;
        }
        placement.in_other = class == Class::Other;
        Ok((class, placement))
    }
}
