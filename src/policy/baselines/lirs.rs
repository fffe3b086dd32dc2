//! LIRS, by Jiang and Zhang (SIGMETRICS 2002), with 1% of the cache for HIR blocks.

use hashlink::LinkedHashMap;

use super::baseline::{Baseline, BlockName, Queue};

/// The paper's stack is unbounded. Ours keeps this many ghosts for each block of the cache.
const GHOSTS_PER_BLOCK: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Lir,
    Hir,
    Ghost,
}

#[derive(Default)]
pub struct Lirs {
    capacity: usize,
    lir_capacity: usize,
    lir_count: usize,
    /// S, by recency. Its oldest block is always LIR.
    stack: LinkedHashMap<BlockName, State>,
    /// Q: the resident HIR blocks.
    hir: Queue,
    ghosts: Queue,
}

impl Lirs {
    pub fn new(capacity: usize) -> Lirs {
        Lirs {
            capacity,
            lir_capacity: capacity - (capacity / 100).max(1),
            ..Lirs::default()
        }
    }

    fn prune(&mut self) {
        while let Some((&block, &state)) = self.stack.front()
            && state != State::Lir
        {
            self.stack.pop_front();
            if state == State::Ghost {
                self.ghosts.remove(&block);
            }
        }
    }

    fn evict(&mut self) {
        if let Some(victim) = self.hir.pop_front()
            && let Some(state) = self.stack.get_mut(&victim)
        {
            *state = State::Ghost;
            self.ghosts.insert(victim);
        }
        if self.ghosts.len() > GHOSTS_PER_BLOCK * self.capacity
            && let Some(oldest) = self.ghosts.pop_front()
        {
            self.stack.remove(&oldest);
        }
    }
}

impl Baseline for Lirs {
    fn access(&mut self, block: BlockName) -> bool {
        let state = self.stack.get(&block).copied();
        if state == Some(State::Lir) {
            self.stack.to_back(&block);
            self.prune();
            return true;
        }
        let hit = self.hir.remove(&block);
        if !hit {
            self.ghosts.remove(&block);
            if self.lir_count + self.hir.len() == self.capacity {
                self.evict();
            }
        }
        if self.lir_count < self.lir_capacity {
            self.stack.insert(block, State::Lir);
            self.lir_count += 1;
        } else if state.is_some() {
            // It came back sooner than the oldest LIR block can, so they change places.
            self.stack.insert(block, State::Lir);
            self.hir
                .extend(self.stack.pop_front().map(|(oldest, _)| oldest));
        } else {
            self.stack.insert(block, State::Hir);
            self.hir.insert(block);
        }
        self.prune();
        hit
    }
}
