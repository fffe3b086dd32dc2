//! Evicts the most recently used block, which is always that of the previous reference.

use foldhash::HashSet;

use super::baseline::{Baseline, BlockName};

pub struct Mru {
    capacity: usize,
    cached: HashSet<BlockName>,
    newest: BlockName,
}

impl Mru {
    pub fn new(capacity: usize) -> Mru {
        Mru {
            capacity,
            cached: HashSet::default(),
            newest: BlockName::default(),
        }
    }
}

impl Baseline for Mru {
    fn access(&mut self, block: BlockName) -> bool {
        let hit = !self.cached.insert(block);
        if self.cached.len() > self.capacity {
            self.cached.remove(&self.newest);
        }
        self.newest = block;
        hit
    }
}
