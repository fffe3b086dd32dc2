//! How long a block may go unused before it can be taken for left behind.
//!
//! The papers' caches end with their workloads, and this one does not. MRU never evicts an old
//! block, so without a limit a job that has ended would keep the memory for good.

use bytemuck::{Pod, Zeroable};

use crate::math::Tick;

/// Past this many times the horizon, a block is left behind whatever its process is doing.
pub(crate) const LAST_CHANCE: u32 = 32;

/// A maximum of the reuse times seen, which halves for every quarter of the cache's size in
/// references.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct ReuseHorizon {
    longest_reuse: u32,
    seen: Tick,
}

impl ReuseHorizon {
    pub fn note_reuse(&mut self, time: u32, now: Tick, slots: u32) {
        if time >= self.longest_recent_reuse(now, slots) {
            *self = ReuseHorizon {
                longest_reuse: time,
                seen: now,
            };
        }
    }

    /// While blocks come back after long times, others as old may come back too. While none
    /// do, half the cache's size in references is enough.
    pub fn limit(&self, now: Tick, slots: u32) -> u32 {
        self.longest_recent_reuse(now, slots)
            .saturating_mul(2)
            .max(slots / 2)
    }

    fn longest_recent_reuse(&self, now: Tick, slots: u32) -> u32 {
        let halvings = now.since(self.seen) / (slots / 4).max(64);
        self.longest_reuse.checked_shr(halvings).unwrap_or(0)
    }
}
