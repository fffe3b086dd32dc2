//! Sharing a cgroup's memory with the kernel's page cache, which holds the programs' code and all
//! that pcc does not serve. A *refault* is a page that the kernel evicted and had to read again.
//!
//! Time is counted in bytes that programs have read, so that a slow disk changes no decision.

use pcc_system::memory::{Headroom, Refaults};

use crate::shared_memory::integers::{Wide, shared_struct, view};
use crate::shared_memory::mapping::Segment;

/// A major fault is taken to read no more than this. Other refaults are reads that we left to the kernel.
const MAX_FAULT_BYTES: u64 = 4 << 20;
/// A few faults in a row, as when a program ends, say nothing of what is to come.
const FORGIVEN: u64 = 4 * MAX_FAULT_BYTES;
/// Once spilling has only churned the page cache, it rests for this many times the idle memory.
const REST: u64 = 32;

shared_struct! {
    pub(crate) struct Rivalry {
        clock: Wide,
        /// The last reading of the cgroup's counters, and the clock then.
        read_at: Wide,
        cgroup: Wide,
        refaulted: Wide,
        major_faults: Wide,
        /// Refaults of mapped pages push this ahead of the clock.
        owed_until: Wide,
        /// Refaults since spilling last rested.
        churned: Wide,
        resting_until: Wide,
    }
}

impl Rivalry {
    pub(crate) fn of(segment: &Segment) -> &Self {
        view(&segment.header().guarded.rivalry)
    }

    pub(crate) fn note_reads(&self, bytes: u64) {
        self.clock.add(bytes);
    }

    fn left_until(&self, deadline: &Wide) -> u64 {
        deadline.get().saturating_sub(self.clock.get())
    }

    /// Moves a deadline by `bytes`, from `start` if it was earlier, to no more than `most` from now.
    fn postpone(&self, deadline: &Wide, start: u64, bytes: u64, most: u64) {
        let later = deadline.get().max(start).saturating_add(bytes);
        deadline.set(later.min(self.clock.get().saturating_add(most)));
    }

    /// The bytes refaulted since the last reading, and the part of them that was mapped. `None` if
    /// that was another cgroup's.
    fn take_reading(&self, now: Refaults) -> Option<(u64, u64)> {
        let step = |last: &Wide, now: u64| {
            let step = now.saturating_sub(last.get());
            last.set(now);
            step
        };
        let bytes = step(&self.refaulted, now.bytes);
        let major_faults = step(&self.major_faults, now.major_faults);
        if self.cgroup.get() != now.cgroup {
            self.cgroup.set(now.cgroup);
            return None;
        }
        Some((
            bytes,
            bytes.min(major_faults.saturating_mul(MAX_FAULT_BYTES)),
        ))
    }

    pub(crate) fn forget(&self) {
        for word in [
            &self.clock,
            &self.read_at,
            &self.cgroup,
            &self.owed_until,
            &self.churned,
            &self.resting_until,
        ] {
            word.set(0);
        }
    }

    /// How many blocks the cache may hold. While the kernel rereads more of the programs' mapped pages
    /// than they read through us, the memory does more good there. It gives up a byte for each byte
    /// reread, which is also what it would cost to get the block back.
    pub(crate) fn allowance(segment: &Segment) -> u32 {
        let (rivalry, geometry) = (Self::of(segment), segment.geometry());
        let owed = rivalry
            .left_until(&rivalry.owed_until)
            .saturating_sub(FORGIVEN);
        u64::from(geometry.config.slots).saturating_sub(owed / segment.block_size() as u64) as u32
    }

    /// Whether so little is left of the cache that misses are better left to the kernel.
    pub(crate) fn has_yielded(segment: &Segment) -> bool {
        Self::allowance(segment) < segment.geometry().config.slots / 4
    }

    /// Whether what was spilled has lately been evicted before its next use. The page cache then does
    /// more good by keeping what it has.
    pub(crate) fn is_spilling_in_vain(segment: &Segment) -> bool {
        let rivalry = Self::of(segment);
        rivalry.left_until(&rivalry.resting_until) > 0
    }

    /// Takes in a look at the memory, and says whether it told of refaults.
    pub(crate) fn weigh_refaults(segment: &Segment, headroom: Headroom) -> bool {
        let rivalry = Self::of(segment);
        let reading = headroom.refaults.and_then(|now| rivalry.take_reading(now));
        let (refaulted, mapped) = reading.unwrap_or_default();
        let (start, now) = (rivalry.read_at.get(), rivalry.clock.get());
        rivalry.read_at.set(now);

        // One reading may cover hours in which nobody used the cache, and a shortage long past.
        let mapped = mapped.min(FORGIVEN.max(segment.geometry().size / 8));
        let most = headroom.limit.saturating_add(FORGIVEN);
        rivalry.postpone(&rivalry.owed_until, start, mapped, most);

        // Fewer refaults than that may be a job's return to data that fits in the page cache.
        let page_cache = headroom.available;
        let has_churned =
            !Self::is_spilling_in_vain(segment) && rivalry.churned.add(refaulted) > page_cache / 2;
        let rest = if has_churned {
            rivalry.churned.set(0);
            page_cache.saturating_mul(REST)
        } else {
            0
        };
        rivalry.postpone(&rivalry.resting_until, now, rest, most.saturating_mul(REST));
        reading.is_some()
    }
}
