//! `pcc` as published: classifies by call site, and allocates as UBM does.
//!
//! Gniady, Butt and Hu, "Program-Counter-Based Pattern Classification in Buffer Caching", OSDI 2004.

use crate::algorithm::Algorithm;
use crate::math::BlockKey;
use crate::memory::{Carver, Checked};
use crate::partitioned::{Partitions, Placement, Record, SignatureDetector};
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

/// A detector that is asked after the signature's, and has the last word.
pub(crate) trait SecondOpinion<'a>: Sized {
    /// Whether the blocks of ended jobs go first.
    const AGES: bool;

    /// How many queues it needs besides the signatures'.
    fn queues(sizing: &Sizing) -> usize;
    fn bytes(sizing: &Sizing) -> usize;
    fn open(sizing: &Sizing, tables: &mut Carver<'a>, first_queue: usize) -> Checked<Self>;
    fn revise(
        &mut self,
        reference: &Reference,
        key: BlockKey,
        verdict: (Class, Placement),
        partitions: &mut Partitions,
    ) -> Checked<(Class, Placement)>;
}

/// `pcc` itself asks nobody else.
impl SecondOpinion<'_> for () {
    const AGES: bool = false;

    fn queues(_: &Sizing) -> usize {
        0
    }

    fn bytes(_: &Sizing) -> usize {
        0
    }

    fn open(_: &Sizing, _: &mut Carver, _: usize) -> Checked<()> {
        Ok(())
    }

    #[inline]
    fn revise(
        &mut self,
        _: &Reference,
        _: BlockKey,
        verdict: (Class, Placement),
        _: &mut Partitions,
    ) -> Checked<(Class, Placement)> {
        Ok(verdict)
    }
}

pub(crate) struct Published<'a, S = ()> {
    by_signature: SignatureDetector<'a>,
    second_opinion: S,
    partitions: Partitions<'a>,
}

impl<'a, S: SecondOpinion<'a>> Algorithm<'a> for Published<'a, S> {
    type Record = Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(sizing: &Sizing) -> usize {
        let queues = SignatureDetector::queues(sizing) + S::queues(sizing);
        SignatureDetector::bytes(sizing) + S::bytes(sizing) + Partitions::bytes(sizing, queues)
    }

    #[inline]
    fn open(sizing: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let signatures = SignatureDetector::queues(sizing);
        let queues = signatures + S::queues(sizing);
        Ok(Published {
            by_signature: SignatureDetector::open(sizing, &mut tables)?,
            second_opinion: S::open(sizing, &mut tables, signatures)?,
            partitions: Partitions::open(sizing, &mut tables, records, queues, S::AGES)?,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        let key = BlockKey::of(reference.file, reference.block);
        let partitions = &mut self.partitions;
        let found = partitions.begin(slot, reference.process)?;
        let verdict = self
            .by_signature
            .classify(reference.signature, key, &found, partitions)?;
        let (class, placement) = self
            .second_opinion
            .revise(reference, key, verdict, partitions)?;
        partitions.place(slot, key, placement)?;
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
