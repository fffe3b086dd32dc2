//! The hash table from a file's block to its slot.

use pcc_policy::Damaged;
use pcc_system::hash::{mix, spread};

use crate::shared_memory::integers::Link;
use crate::shared_memory::layout::BUCKET_GROUP;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::slots::{Phase, SlotEntry, Slots};
use crate::tables::chains::{self, MAX_CHAIN, unchain};

/// Buckets of slots, chained through the slots themselves.
#[derive(Clone, Copy)]
pub(crate) struct Index<'a> {
    segment: &'a Segment,
}

impl<'a> Index<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn buckets(self) -> &'a [Link] {
        self.segment.block_buckets()
    }

    #[inline]
    fn bucket(self, file: u32, block: u32) -> &'a Link {
        let buckets = self.buckets();
        let hash = mix(u64::from(file) << 32 | u64::from(block / BUCKET_GROUP as u32));
        // Rotating within the group keeps the first blocks of small files apart.
        let within = block.wrapping_add((hash >> 24) as u32) as usize % BUCKET_GROUP;
        &buckets[spread(hash, buckets.len() / BUCKET_GROUP) * BUCKET_GROUP + within]
    }

    /// Without the lock the chain may change underfoot, which can only hide a block.
    #[inline]
    pub(crate) fn find(
        self,
        file: u32,
        block: u32,
    ) -> Result<Option<(u32, &'a SlotEntry)>, Damaged> {
        let mut link = self.bucket(file, block);
        for _ in 0..MAX_CHAIN {
            let Some(slot) = link.get() else {
                return Ok(None);
            };
            let entry = Slots::of(self.segment).get(slot)?;
            if entry.block() == block && entry.file() == file {
                return Ok(Some((slot, entry)));
            }
            link = entry.next();
        }
        Err(Damaged("a bucket's chain has no end"))
    }

    /// `None` if the block is not in the index.
    pub(crate) fn phase(self, file: u32, block: u32) -> Option<Phase> {
        Some(self.find(file, block).ok()??.1.state().phase())
    }

    pub(crate) fn insert(self, slot: u32, entry: &SlotEntry, file: u32, block: u32) {
        let bucket = self.bucket(file, block);
        entry.set_key(file, block);
        entry.next().set(bucket.get());
        bucket.set(Some(slot));
    }

    pub(crate) fn remove(self, slot: u32, entry: &SlotEntry) -> Result<(), Damaged> {
        unchain(self.bucket(entry.file(), entry.block()), slot, |slot| {
            self.next(slot)
        })
    }

    fn next(self, slot: u32) -> Result<&'a Link, Damaged> {
        Ok(Slots::of(self.segment).get(slot)?.next())
    }

    pub(crate) fn clear(self) {
        chains::clear(self.buckets());
    }

    pub(crate) fn count(self) -> Result<u32, Damaged> {
        chains::count(self.buckets(), Slots::of(self.segment).used(), |slot| {
            self.next(slot)
        })
    }
}
