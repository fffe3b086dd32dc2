//! `pcc`: classifies by call site, and allocates as UBM does.
//!
//! Gniady, Butt and Hu, "Program-Counter-Based Pattern Classification in Buffer Caching", OSDI 2004.

use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::partitioned::{Additions, Partitions, Record, SignatureDetector};
use crate::registry::Algorithm;
use crate::{Class, Config, Learned, Reference, Signature, SignatureInfo, Slot};

pub(crate) struct Pcc<'a> {
    by_signature: SignatureDetector<'a>,
    partitions: Partitions<'a>,
}

impl<'a> Algorithm<'a> for Pcc<'a> {
    type Record = Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(config: &Config) -> usize {
        SignatureDetector::bytes(config)
            + Partitions::bytes(config, SignatureDetector::queues(config))
    }

    #[inline]
    fn open(config: &Config, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let (queues, guarded) = (SignatureDetector::queues(config), config.params.guard != 0);
        let additions = if guarded {
            Additions::Guard
        } else {
            Additions::None
        };
        Ok(Pcc {
            by_signature: SignatureDetector::open(config, &mut tables, guarded)?,
            partitions: Partitions::open(config, &mut tables, records, queues, additions)?,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let key = BlockKey::of(reference.file, reference.block);
        let found = self.partitions.begin(slot, reference.process)?;
        let (class, placement) =
            self.by_signature
                .classify(reference.signature, key, &found, &mut self.partitions)?;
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
