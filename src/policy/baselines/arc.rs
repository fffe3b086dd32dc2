//! ARC, by Megiddo and Modha (FAST 2003). The target size is a real number, as in the paper.

use super::baseline::{Baseline, BlockName, Queue};

#[derive(Default)]
pub struct Arc {
    capacity: usize,
    /// p: the size that `recent` should have.
    target: f64,
    /// T1 and B1: used once.
    recent: Queue,
    recent_ghosts: Queue,
    /// T2 and B2: used again.
    frequent: Queue,
    frequent_ghosts: Queue,
}

impl Arc {
    pub fn new(capacity: usize) -> Arc {
        Arc {
            capacity,
            ..Arc::default()
        }
    }

    /// The paper's REPLACE.
    fn evict(&mut self, for_frequent_ghost: bool) {
        let recent = self.recent.len() as f64;
        let over_target = recent > self.target || (for_frequent_ghost && recent == self.target);
        if (over_target && !self.recent.is_empty()) || self.frequent.is_empty() {
            self.recent_ghosts.extend(self.recent.pop_front());
        } else {
            self.frequent_ghosts.extend(self.frequent.pop_front());
        }
    }

    fn make_room_for_new_block(&mut self) {
        let used_once = self.recent.len() + self.recent_ghosts.len();
        let known = used_once + self.frequent.len() + self.frequent_ghosts.len();
        if self.recent.len() == self.capacity {
            self.recent.pop_front();
        } else if known >= self.capacity {
            if used_once == self.capacity {
                self.recent_ghosts.pop_front();
            } else if known == 2 * self.capacity {
                self.frequent_ghosts.pop_front();
            }
            self.evict(false);
        }
    }
}

impl Baseline for Arc {
    fn access(&mut self, block: BlockName) -> bool {
        if self.frequent.to_back(&block) {
            return true;
        }
        if self.recent.remove(&block) {
            self.frequent.insert(block);
            return true;
        }
        let (b1, b2) = (
            self.recent_ghosts.len() as f64,
            self.frequent_ghosts.len() as f64,
        );
        if self.recent_ghosts.remove(&block) {
            self.target = (self.target + (b2 / b1).max(1.0)).min(self.capacity as f64);
            self.evict(false);
        } else if self.frequent_ghosts.remove(&block) {
            self.target = (self.target - (b1 / b2).max(1.0)).max(0.0);
            self.evict(true);
        } else {
            self.make_room_for_new_block();
            self.recent.insert(block);
            return false;
        }
        self.frequent.insert(block);
        false
    }
}
