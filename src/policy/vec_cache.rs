//! A host on the heap, for the simulator and for tests. It holds no data, only block names.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use bytemuck::cast_slice_mut;

use crate::{BlockNo, Class, Config, Damaged, FileId, Policy, Reference, Slot};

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
    index: HashMap<BlockName, Slot, BuildHasherDefault<WordHasher>>,
    names: Vec<BlockName>,
    free: Vec<Slot>,
    burst: u32,
}

impl VecCache {
    pub fn new(config: Config) -> Self {
        VecCache {
            config,
            tables: vec![0; config.table_bytes() / 8],
            records: Vec::new(),
            index: HashMap::default(),
            names: Vec::new(),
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
        let records =
            &mut cast_slice_mut(&mut self.records)[..self.names.len() * self.config.record_bytes()];
        Policy::open(&self.config, cast_slice_mut(&mut self.tables), records)
    }

    /// How many blocks are cached.
    pub fn resident(&self) -> usize {
        self.index.len()
    }

    /// Looks the block up, makes room for it if it is missing, and tells the policy.
    #[inline]
    pub fn access(&mut self, reference: &Reference) -> Result<Access, Damaged> {
        let name = (reference.file, reference.block);
        let (slot, hit) = match self.index.get(&name) {
            Some(&slot) => (slot, true),
            None => match self.take_slot()? {
                Some(slot) => {
                    self.names[slot.0 as usize] = name;
                    self.index.insert(name, slot);
                    (slot, false)
                }
                None => {
                    return Ok(Access {
                        hit: false,
                        class: Class::Other,
                    });
                }
            },
        };
        let class = self.policy()?.reference(slot, reference)?;
        Ok(Access { hit, class })
    }

    /// Forgets a block, as the live cache does when its file changes.
    pub fn invalidate(&mut self, file: FileId, block: BlockNo) -> Result<(), Damaged> {
        if let Some(slot) = self.index.remove(&(file, block)) {
            self.policy()?.remove(slot)?;
            self.free.push(slot);
        }
        Ok(())
    }

    /// `None` only for a cache of no slots.
    fn take_slot(&mut self) -> Result<Option<Slot>, Damaged> {
        if let Some(slot) = self.free.pop() {
            return Ok(Some(slot));
        }
        let handed_out = self.names.len();
        if handed_out < self.config.slots as usize {
            self.names.push(BlockName::default());
            let words = ((handed_out + 1) * self.config.record_bytes()).div_ceil(8);
            self.records.resize(words, 0);
            return Ok(Some(Slot(handed_out as u32)));
        }
        for _ in 0..self.burst {
            let Some(victim) = self.policy()?.evict()? else {
                break;
            };
            self.index.remove(&self.names[victim.0 as usize]);
            self.free.push(victim);
        }
        Ok(self.free.pop())
    }
}

/// A multiply-and-fold hash; the default one would cost more than the policy.
#[derive(Default)]
struct WordHasher(u64);

impl Hasher for WordHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        let product = u128::from(self.0 ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
