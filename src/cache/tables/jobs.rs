//! The jobs that use the cache: what each is charged for, and where its ledger is. A job is the
//! processes that share one cgroup's limit, or the machine's memory, over time.

use std::ops::Range;

use pcc_ledger::Shape;
use pcc_policy::Config;
use pcc_system::memory::Allowance;

use crate::shared_memory::integers::{Wide, shared_struct, view};
use crate::shared_memory::layout::{MAX_JOBS, PAGE};
use crate::shared_memory::mapping::Segment;

shared_struct! {
    pub(crate) struct JobEntry {
        /// Zero while the entry is free.
        id: Wide,
        allowed: Wide,
        last_used: Wide,
        /// Blocks that its processes have given memory to.
        charged: Wide,
        disk_bytes: Wide,
        /// Counts from the end of the blocks.
        ledger_at: Wide,
        /// Zero if it has no ledger.
        shape: Wide,
        /// The segment's count of wipes when the ledger was emptied, plus one. A wipe may have
        /// followed a holder of the lock that died halfway through a change to it.
        wipes: Wide,
    }
}

impl JobEntry {
    pub(crate) fn allowance(&self) -> Allowance {
        Allowance {
            id: self.id.get(),
            bytes: self.allowed.get(),
        }
    }

    pub(crate) fn last_used(&self) -> i64 {
        self.last_used.get() as i64
    }

    pub(crate) fn charged(&self) -> u64 {
        self.charged.get()
    }

    pub(crate) fn set_charged(&self, blocks: u64) {
        self.charged.set(blocks);
    }

    /// Returns the job's total.
    pub(crate) fn add_disk_bytes(&self, bytes: u64) -> u64 {
        self.disk_bytes.add(bytes)
    }

    pub(crate) fn shape(&self) -> Option<Shape> {
        Some(bytemuck::cast::<u64, Shape>(self.shape.get())).filter(|shape| shape.is_valid())
    }

    /// Its ledger's bytes, counted from the end of the blocks.
    pub(crate) fn area(&self, policy: &Config) -> Option<Range<u64>> {
        let start = self.ledger_at.get().min(1 << 48) / PAGE as u64 * PAGE as u64;
        Some(start..start + self.shape()?.bytes(policy) as u64)
    }

    pub(crate) fn set_ledger(&self, start: u64, shape: Shape) {
        self.distrust_ledger();
        self.ledger_at.set(start);
        self.shape.set(bytemuck::cast(shape));
    }

    pub(crate) fn clear_ledger(&self) {
        self.shape.set(0);
    }

    pub(crate) fn is_ledger_sound(&self, wipes: u32) -> bool {
        self.wipes.get() == u64::from(wipes) + 1
    }

    pub(crate) fn trust_ledger(&self, wipes: u32) {
        self.wipes.set(u64::from(wipes) + 1);
    }

    pub(crate) fn distrust_ledger(&self) {
        self.wipes.set(0);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Jobs<'a>(&'a [JobEntry; MAX_JOBS]);

impl<'a> Jobs<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self(view(&segment.header().guarded.jobs))
    }

    pub(crate) fn all(self) -> impl Iterator<Item = &'a JobEntry> + Clone {
        self.0.iter().filter(|entry| entry.id.get() != 0)
    }

    /// Needs no lock.
    pub(crate) fn find(self, job: Allowance) -> Option<&'a JobEntry> {
        self.all().find(|entry| entry.id.get() == job.id)
    }

    /// With every entry taken, the job that was idle longest loses its own, and `evicted` is told.
    pub(crate) fn enter(
        self,
        job: Allowance,
        now: i64,
        evicted: impl FnOnce(&JobEntry),
    ) -> &'a JobEntry {
        let entry = self.find(job).unwrap_or_else(|| {
            let rank = |entry: &&JobEntry| (entry.id.get() != 0, entry.last_used.get());
            let entry = self.0.iter().min_by_key(rank).unwrap_or(&self.0[0]);
            evicted(entry);
            entry.charged.set(0);
            entry.disk_bytes.set(0);
            entry.id.set(job.id);
            entry
        });
        entry.allowed.set(job.bytes);
        entry.last_used.set(now as u64);
        entry
    }
}
