//! The hash table from a file's block to its slot.

use pcc_policy::{Damaged, Slot};
use pcc_system::hash::mix;
use pcc_system::hash::spread;

use crate::layout::BUCKET_GROUP;
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::roster::LastUser;
use crate::slots::{Phase, SlotEntry};
use crate::word::Link;

/// A longer chain is damage: chains average under one entry.
pub(crate) const MAX_CHAIN: usize = 128;

/// Takes `target` out of the chain that starts at `head`.
pub(crate) fn unchain<'a>(
    head: &'a Link,
    target: u32,
    next_of: impl Fn(u32) -> Result<&'a Link, Damaged>,
) -> Result<(), Damaged> {
    let mut link = head;
    for _ in 0..MAX_CHAIN {
        let Some(current) = link.get() else { break };
        if current == target {
            link.set(next_of(target)?.get());
            return Ok(());
        }
        link = next_of(current)?;
    }
    Err(Damaged("an entry is missing from its bucket"))
}

impl Cache {
    #[inline]
    fn bucket(&self, file: u32, block: u32) -> &Link {
        let buckets = self.block_buckets();
        let hash = mix(u64::from(file) << 32 | u64::from(block / BUCKET_GROUP as u32));
        // Rotating within the group keeps the first blocks of small files apart.
        let within = block.wrapping_add((hash >> 24) as u32) as usize % BUCKET_GROUP;
        &buckets[spread(hash, buckets.len() / BUCKET_GROUP) * BUCKET_GROUP + within]
    }

    /// Without the lock the chain may change underfoot, which can only hide a block.
    #[inline]
    pub(crate) fn find(&self, file: u32, block: u32) -> Result<Option<(u32, &SlotEntry)>, Damaged> {
        let mut link = self.bucket(file, block);
        for _ in 0..MAX_CHAIN {
            let Some(slot) = link.get() else {
                return Ok(None);
            };
            let entry = self.slot(slot)?;
            if entry.block.get() == block && entry.file.get() == file {
                return Ok(Some((slot, entry)));
            }
            link = &entry.next;
        }
        Err(Damaged("a bucket's chain has no end"))
    }
}

impl Locked<'_> {
    pub(crate) fn insert(
        &self,
        slot: u32,
        entry: &SlotEntry,
        file: u32,
        block: u32,
    ) -> Result<(), Damaged> {
        let bucket = self.cache.bucket(file, block);
        entry.file.set(file);
        entry.block.set(block);
        entry.next.set(bucket.get());
        bucket.set(Some(slot));
        self.cache.file(file)?.blocks.add(1);
        Ok(())
    }

    /// Takes a block out of the index. Its slot is free unless somebody is still filling it.
    pub(crate) fn discard(&mut self, slot: u32) -> Result<(), Damaged> {
        let cache = self.cache;
        let entry = cache.slot(slot)?;
        let file = entry.file.get();
        unchain(cache.bucket(file, entry.block.get()), slot, |slot| {
            Ok(&cache.slot(slot)?.next)
        })?;
        if !entry.doom() {
            if !matches!(entry.state().phase(), Phase::Valid | Phase::Stale) {
                return Err(Damaged("a slot in the index has no block"));
            }
            if LastUser::decode(entry.user.get()).is_some() {
                self.policy()?.remove(Slot(slot))?;
            }
            self.free(slot, entry);
        }
        self.release_file(file)
    }

    /// Calls `visit` with each slot in the index that holds one of a file's blocks `first..=last`.
    pub(crate) fn each_block(
        &mut self,
        file: u32,
        (first, last): (u32, u32),
        mut visit: impl FnMut(&mut Self, u32) -> Result<(), Damaged>,
    ) -> Result<(), Damaged> {
        let cache = self.cache;
        let entry = cache.file(file)?;
        let last = last.min(entry.last_block.get());
        let mut left = entry.blocks.get();
        // Ask the index or scan the slots, whichever is less work: files can be huge and sparse.
        let by_index = last.saturating_sub(first) < self.slots_used() / 4 + 1;
        for position in if by_index {
            first..=last
        } else {
            0..=self.slots_used().saturating_sub(1)
        } {
            if left == 0 {
                break;
            }
            let found = if by_index {
                cache.find(file, position)?.map(|(slot, _)| slot)
            } else {
                let slot = cache.slot(position)?;
                let is_indexed = !matches!(slot.state().phase(), Phase::Free | Phase::Doomed);
                (is_indexed
                    && slot.file.get() == file
                    && (first..=last).contains(&slot.block.get()))
                .then_some(position)
            };
            if let Some(slot) = found {
                left -= 1;
                visit(self, slot)?;
            }
        }
        Ok(())
    }
}

impl SlotEntry {
    /// Keeps a fill from being published. False if the slot is not being filled.
    pub(crate) fn doom(&self) -> bool {
        let state = self.state();
        state.phase() == Phase::Filling
            && self.state.replace(state.0, state.in_phase(Phase::Doomed).0)
    }
}
