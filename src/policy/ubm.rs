//! `ubm`: classifies by runs of blocks within a file, and allocates by marginal gain.
//!
//! Kim et al., "A Low-Overhead High-Performance Unified Buffer Management Scheme that Exploits
//! Sequential and Looping References", OSDI 2000.

use crate::algorithm::Algorithm;
use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::partitioned::{FileDetector, Partitions, Placement, Record};
use crate::sizing::Sizing;
use crate::units::{Class, Reference, Slot};

/// The part of the budget that the ghosts and runs leave for sequences.
const SEQUENCES_PERCENT: usize = 72;

/// Blocks outside every sequence count as this queue's, and never enter it.
const NO_SEQUENCE: u32 = 0;

pub(crate) struct Ubm<'a> {
    by_file: FileDetector<'a>,
    partitions: Partitions<'a>,
}

fn sequences(sizing: &Sizing) -> usize {
    FileDetector::queues(sizing, SEQUENCES_PERCENT)
}

impl<'a> Algorithm<'a> for Ubm<'a> {
    type Record = Record;

    fn table_bytes(sizing: &Sizing) -> usize {
        FileDetector::bytes(sizing, sequences(sizing))
            + Partitions::bytes(sizing, 1 + sequences(sizing))
    }

    fn open(sizing: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        Ok(Ubm {
            by_file: FileDetector::open(sizing, &mut tables, 1, sequences(sizing))?,
            partitions: Partitions::open(
                sizing,
                &mut tables,
                records,
                1 + sequences(sizing),
                true,
            )?,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let key = BlockKey::of(reference.file, reference.block);
        self.partitions.begin(slot, reference.process)?;
        let (class, sequence) = self
            .by_file
            .classify(reference, key, &mut self.partitions)?;
        let placement = Placement {
            queue: sequence.unwrap_or(NO_SEQUENCE),
            in_other: sequence.is_none(),
            signature: 0,
            sampled: false,
        };
        self.partitions.place(slot, key, placement)?;
        Ok(class)
    }

    fn evict(&mut self) -> Checked<Option<Slot>> {
        Ok(self.partitions.evict()?.map(|(slot, _)| slot))
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        self.partitions.release(slot).map(drop)
    }

    fn validate(&self) -> Checked<u32> {
        self.partitions.validate()
    }

    fn partition_sizes(&self) -> [u32; 3] {
        self.partitions.sizes()
    }
}
