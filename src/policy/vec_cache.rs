//! A host on the heap, for the simulator and for tests. It holds no data, only block names.

use bytemuck::cast_slice_mut;

use crate::config::Config;
use crate::list::Link;
use crate::memory::Damaged;
use crate::policy::Policy;
use crate::units::{BlockNo, Class, FileId, Reference, Slot};

/// What became of one reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub hit: bool,
    pub class: Class,
}

type BlockName = (FileId, BlockNo);

/// A cache of `config.slots` blocks, whose records grow only as it fills.
pub struct VecCache {
    config: Config,
    tables: Vec<u64>,
    records: Vec<u64>,
    index: Index,
    free: Vec<Slot>,
    burst: u32,
}

impl VecCache {
    pub fn new(config: Config) -> Self {
        VecCache {
            config,
            tables: vec![0; config.table_bytes() / 8],
            records: Vec::new(),
            index: Index::default(),
            free: Vec::new(),
            burst: 1,
        }
    }

    /// Makes room `burst` blocks at a time, as the live cache does when it reads ahead.
    pub fn evicting_in_bursts(mut self, burst: u32) -> Self {
        self.burst = burst.max(1);
        self
    }

    /// The policy, for its partition sizes and signatures, or to teach it.
    #[inline]
    pub fn policy(&mut self) -> Result<Policy<'_>, Damaged> {
        let records = &mut cast_slice_mut(&mut self.records)
            [..self.index.slots() * self.config.record_bytes()];
        Policy::open(&self.config, cast_slice_mut(&mut self.tables), records)
    }

    /// How many blocks are cached.
    pub fn resident(&self) -> usize {
        self.index.slots() - self.free.len()
    }

    /// Looks the block up, makes room for it if it is missing, and tells the policy.
    #[inline]
    pub fn access(&mut self, reference: &Reference) -> Result<Access, Damaged> {
        let mut outcome = Access {
            hit: false,
            class: Class::Other,
        };
        self.access_all(std::slice::from_ref(reference), |access| outcome = access)?;
        Ok(outcome)
    }

    /// The same for each reference in turn, but faster: a full cache opens its policy only once.
    #[inline]
    pub fn access_all(
        &mut self,
        mut batch: &[Reference],
        mut each: impl FnMut(Access),
    ) -> Result<(), Damaged> {
        while let Some(first) = batch.first().filter(|_| self.config.slots > 0) {
            let is_full = self.index.slots() == self.config.slots as usize;
            if !is_full
                && self.free.is_empty()
                && self.index.find((first.file, first.block)).is_none()
            {
                self.free.push(self.index.add_slot());
                let words = (self.index.slots() * self.config.record_bytes()).div_ceil(8);
                self.records.resize(words, 0);
            }
            let records = &mut cast_slice_mut(&mut self.records)
                [..self.index.slots() * self.config.record_bytes()];
            let mut policy = Policy::open(&self.config, cast_slice_mut(&mut self.tables), records)?;
            while let [reference, rest @ ..] = batch {
                let name = (reference.file, reference.block);
                let found = self.index.find(name);
                let slot = match found.or_else(|| self.free.pop()) {
                    Some(slot) => slot,
                    None if !is_full => break,
                    None => {
                        for _ in 0..self.burst {
                            let Some(victim) = policy.evict()? else { break };
                            self.index.remove(victim);
                            self.free.push(victim);
                        }
                        self.free
                            .pop()
                            .ok_or(Damaged("a full cache has no victim"))?
                    }
                };
                if found.is_none() {
                    self.index.insert(name, slot);
                }
                each(Access {
                    hit: found.is_some(),
                    class: policy.reference(slot, reference)?,
                });
                batch = rest;
            }
        }
        Ok(())
    }

    /// Forgets a block, as the live cache does when its file changes.
    pub fn invalidate(&mut self, file: FileId, block: BlockNo) -> Result<(), Damaged> {
        if let Some(slot) = self.index.find((file, block)) {
            self.index.remove(slot);
            self.policy()?.remove(slot)?;
            self.free.push(slot);
        }
        Ok(())
    }
}

/// Finds a block's slot, by chains threaded through the slots. At one removal for each miss, a
/// general hash map costs several times what a policy does.
#[derive(Default)]
struct Index {
    /// A power of two of them, at least four for each slot.
    buckets: Vec<Link>,
    entries: Vec<(BlockName, Link)>,
}

impl Index {
    fn slots(&self) -> usize {
        self.entries.len()
    }

    /// Every earlier slot holds a block.
    fn add_slot(&mut self) -> Slot {
        let slots = self.slots();
        if self.buckets.len() <= 4 * slots {
            self.buckets = vec![Link::NONE; (8 * slots).max(1024)];
            (0..slots).for_each(|slot| self.insert(self.entries[slot].0, Slot(slot as u32)));
        }
        self.entries.push(Default::default());
        Slot(slots as u32)
    }

    /// Consecutive blocks get neighbouring buckets, so that a scan stays within a cache line.
    #[inline]
    fn bucket(&self, (file, block): BlockName) -> usize {
        let run = file
            .0
            .wrapping_mul(0x243f_6a88_85a3_08d3)
            .wrapping_add(block.0 / 16);
        let product = u128::from(run ^ 0x1319_8a2e_0370_7344) * 0x9e37_79b9_7f4a_7c15;
        let hash = product as u64 ^ (product >> 64) as u64;
        (hash ^ (block.0 % 16)) as usize & self.buckets.len().wrapping_sub(1)
    }

    #[inline]
    fn find(&self, name: BlockName) -> Option<Slot> {
        let mut slot = self.buckets.get(self.bucket(name))?.get()?;
        while self.entries[slot as usize].0 != name {
            slot = self.entries[slot as usize].1.get()?;
        }
        Some(Slot(slot))
    }

    #[inline]
    fn insert(&mut self, name: BlockName, slot: Slot) {
        let bucket = self.bucket(name);
        let next = std::mem::replace(&mut self.buckets[bucket], Link::to(slot.0));
        self.entries[slot.0 as usize] = (name, next);
    }

    #[inline]
    fn remove(&mut self, slot: Slot) {
        let (name, next) = self.entries[slot.0 as usize];
        let bucket = self.bucket(name);
        let mut link = &mut self.buckets[bucket];
        while let Some(other) = link.get().filter(|&other| other != slot.0) {
            link = &mut self.entries[other as usize].1;
        }
        *link = next;
    }
}
