//! The full 2Q of Johnson and Shasha (VLDB 1994), with Kin a quarter and Kout half of the cache.

use super::baseline::{Baseline, BlockName, Queue};

#[derive(Default)]
pub struct TwoQ {
    capacity: usize,
    /// A1in: blocks on trial, first in, first out.
    trial: Queue,
    /// A1out: the ghosts of blocks whose trial ended.
    ghosts: Queue,
    /// Am: blocks that came back as ghosts, in LRU order.
    hot: Queue,
}

impl TwoQ {
    pub fn new(capacity: usize) -> TwoQ {
        TwoQ {
            capacity,
            ..TwoQ::default()
        }
    }

    fn evict(&mut self) {
        if self.trial.len() <= self.capacity / 4 && self.hot.pop_front().is_some() {
            return;
        }
        self.ghosts.extend(self.trial.pop_front());
        if self.ghosts.len() > self.capacity / 2 {
            self.ghosts.pop_front();
        }
    }
}

impl Baseline for TwoQ {
    fn access(&mut self, block: BlockName) -> bool {
        if self.hot.to_back(&block) || self.trial.contains(&block) {
            return true;
        }
        let came_back = self.ghosts.remove(&block);
        if self.trial.len() + self.hot.len() == self.capacity {
            self.evict();
        }
        if came_back {
            &mut self.hot
        } else {
            &mut self.trial
        }
        .insert(block);
        false
    }
}
