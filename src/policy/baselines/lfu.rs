//! Evicts the block used least often since it came in; of equals, the least recently used.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::baseline::{Baseline, BlockName};

/// Uses, then the time of the last one.
type Rank = (u64, u64);

pub struct Lfu {
    capacity: usize,
    now: u64,
    ranks: HashMap<BlockName, Rank>,
    by_rank: BTreeMap<Rank, BlockName>,
}

impl Lfu {
    pub fn new(capacity: usize) -> Lfu {
        Lfu {
            capacity,
            now: 0,
            ranks: HashMap::default(),
            by_rank: BTreeMap::new(),
        }
    }
}

impl Baseline for Lfu {
    fn access(&mut self, block: BlockName) -> bool {
        self.now += 1;
        let old = self.ranks.get(&block).copied();
        if let Some(rank) = old {
            self.by_rank.remove(&rank);
        } else if self.ranks.len() == self.capacity
            && let Some((_, victim)) = self.by_rank.pop_first()
        {
            self.ranks.remove(&victim);
        }
        let rank = (old.map_or(1, |(uses, _)| uses + 1), self.now);
        self.ranks.insert(block, rank);
        self.by_rank.insert(rank, block);
        old.is_some()
    }
}
