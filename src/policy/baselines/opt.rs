//! Belady's rule: evict the block whose next use is farthest. The missed block is always admitted.

use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::baseline::BlockName;

const NEVER: u32 = u32::MAX;

/// For each reference of a trace, the position of the next one to the same block.
#[derive(Default)]
pub struct Future {
    next_use: Vec<u32>,
    last_use: HashMap<BlockName, u32>,
}

impl Future {
    pub const MAX_REFERENCES: u64 = NEVER as u64;

    /// Appends a reference, or returns false if there are [`Self::MAX_REFERENCES`] already.
    #[must_use]
    pub fn push(&mut self, block: BlockName) -> bool {
        let now = self.next_use.len() as u32;
        if now == NEVER {
            return false;
        }
        if let Some(previous) = self.last_use.insert(block, now) {
            self.next_use[previous as usize] = now;
        }
        self.next_use.push(NEVER);
        true
    }

    /// Positions count from 0.
    pub fn next_use(&self, position: usize) -> Option<usize> {
        self.next_use
            .get(position)
            .filter(|&&next| next != NEVER)
            .map(|&next| next as usize)
    }
}

/// Knows a cached block only by the position of its next use.
pub struct Opt<'a> {
    future: &'a Future,
    now: usize,
    capacity: usize,
    resident: usize,
    /// A bit for each position, set if the block used there is cached.
    will_hit: Vec<u64>,
    /// The next uses of cached blocks. Those in the past sink, and are cleared out now and then.
    farthest: BinaryHeap<u32>,
}

impl<'a> Opt<'a> {
    pub fn new(future: &'a Future, capacity: usize) -> Self {
        let will_hit = vec![0; future.next_use.len().div_ceil(64)];
        Opt {
            future,
            now: 0,
            capacity,
            resident: 0,
            will_hit,
            farthest: BinaryHeap::new(),
        }
    }
}

/// Yields whether each reference hits.
impl Iterator for Opt<'_> {
    type Item = bool;

    fn next(&mut self) -> Option<bool> {
        let now = self.now;
        let next_use = *self.future.next_use.get(now)?;
        let hit = self.will_hit[now / 64] >> (now % 64) & 1 == 1;
        if !hit && self.resident < self.capacity {
            self.resident += 1;
        } else if !hit && let Some(victim) = self.farthest.pop().filter(|&victim| victim != NEVER) {
            self.will_hit[victim as usize / 64] &= !(1 << (victim % 64));
        }
        if next_use != NEVER {
            self.will_hit[next_use as usize / 64] |= 1 << (next_use % 64);
        }
        self.farthest.push(next_use);
        if self.farthest.len() > 2 * self.resident {
            self.farthest.retain(|&position| position as usize > now);
        }
        self.now += 1;
        Some(hit)
    }
}
