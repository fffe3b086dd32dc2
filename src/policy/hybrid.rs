//! `hybrid`: asks both UBM's detector and PCC's, and allocates as UBM does.
//!
//! Babu and Mamatha, "Improving Buffer Cache Hit-Ratio - Enhance Performance". The paper's table
//! for combining the two is not legible in our copy. Our rule: looping if either says so,
//! sequential if both do, and otherwise other.

use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::partitioned::{Additions, FileDetector, Partitions, Record, SignatureDetector};
use crate::registry::Algorithm;
use crate::{Class, Config, Learned, Reference, Signature, SignatureInfo, Slot};

/// The part of the budget that the signature detector leaves for sequences.
const SEQUENCES_PERCENT: usize = 18;

pub(crate) struct Hybrid<'a> {
    by_signature: SignatureDetector<'a>,
    by_file: FileDetector<'a>,
    partitions: Partitions<'a>,
}

/// How many queues the signatures have, and the sequences.
fn queues(config: &Config) -> (usize, usize) {
    (
        SignatureDetector::queues(config),
        FileDetector::queues(config, SEQUENCES_PERCENT),
    )
}

impl<'a> Algorithm<'a> for Hybrid<'a> {
    type Record = Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(config: &Config) -> usize {
        let (signatures, sequences) = queues(config);
        SignatureDetector::bytes(config)
            + FileDetector::bytes(config, sequences)
            + Partitions::bytes(config, signatures + sequences)
    }

    fn open(config: &Config, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let (signatures, sequences) = queues(config);
        Ok(Hybrid {
            by_signature: SignatureDetector::open(config, &mut tables, false)?,
            by_file: FileDetector::open(config, &mut tables, signatures, sequences)?,
            partitions: Partitions::open(
                config,
                &mut tables,
                records,
                signatures + sequences,
                Additions::Ageing,
            )?,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let key = BlockKey::of(reference.file, reference.block);
        let found = self.partitions.begin(slot, reference.process)?;
        let (by_signature, mut placement) =
            self.by_signature
                .classify(reference.signature, key, &found, &mut self.partitions)?;
        let (by_file, sequence) = self
            .by_file
            .classify(reference, key, &mut self.partitions)?;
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
        self.partitions.place(slot, key, placement)?;
        Ok(class)
    }

    fn evict(&mut self) -> Checked<Option<Slot>> {
        let Some((slot, record)) = self.partitions.evict()? else {
            return Ok(None);
        };
        self.by_signature.note_departure(&record)?;
        Ok(Some(slot))
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        let released = self.partitions.release(slot)?;
        released.map_or(Ok(()), |record| self.by_signature.note_departure(&record))
    }

    fn validate(&self) -> Checked<u32> {
        self.partitions.validate()
    }

    fn partition_sizes(&self) -> [u32; 3] {
        self.partitions.sizes()
    }

    fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        self.by_signature.signatures(each);
    }

    fn teach(&mut self, signature: Signature, learned: &Learned) -> Checked<()> {
        self.by_signature
            .teach(signature, learned, &mut self.partitions)
    }
}
