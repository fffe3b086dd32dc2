//! Growing only into memory that is free, and giving it back when the job needs it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};

use pcc_cache::{Cache, Run, Sizing};
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::memory::{Headroom, lasts};

use crate::runtime::allocator::PerProcess;
use crate::runtime::process::attachment::Attachment;
use crate::tiers::memory;

const MAX_GRANT: i64 = 64 << 20;
/// Less than this is not worth another look before the next one is due.
const MIN_GRANT: i64 = 256 << 10;
/// Less than this is noise in the kernel's counters.
const MIN_STEP: i64 = 1 << 20;

const MIN_SPARE_FOR_HUGE_PAGES: i64 = 8 << 20;
/// A failure may have cost a round of compaction.
const MAX_HUGE_FAILURES: u32 = 4;

/// All zeroes is a process that has not looked yet.
pub struct Growth {
    next_look: AtomicI64,
    /// Blocks that the cache may grow by before the next look.
    growth: AtomicU32,
    is_tight: AtomicBool,
    /// What was spare at the last look, less what the cache has taken since.
    expected_spare: AtomicI64,
    /// The latest step by which the job grew between two looks.
    last_step: AtomicI64,
    huge_failures: AtomicU32,
}

impl Growth {
    #[allow(unsafe_code)]
    pub fn of_this_process() -> Option<&'static Self> {
        // SAFETY: it consists of atomic integers and pointers.
        static GROWTH: PerProcess<Growth> = unsafe { PerProcess::new() };
        GROWTH.get().ok()
    }

    /// Looks at the memory if that is due. A short process that only hits never does.
    pub fn watch(attachment: &Attachment, now: Tick) {
        let has_blocks = attachment.cache.room() < attachment.cache.geometry().config.slots.into();
        if has_blocks
            && now.0 >= attachment.since.0 + 4 * MILLISECOND
            && let Some(growth) = Self::of_this_process()
        {
            growth.look_if_due(&attachment.cache, now);
        }
    }

    fn look_if_due(&self, cache: &Cache, now: Tick) {
        let due = self.next_look.load(Relaxed);
        if now.0 >= due
            && self
                .next_look
                .compare_exchange(due, now.0 + 1, Relaxed, Relaxed)
                .is_ok()
        {
            self.look(cache, now);
        }
    }

    /// Lends `step` the allowance for up to `wanted` new blocks within `room`, and takes back what it leaves.
    /// `step` may take the cache's lock; the caller must not hold it.
    pub fn with_growth<T>(
        &self,
        cache: &Cache,
        wanted: u32,
        room: u32,
        step: impl FnOnce(&mut u32) -> T,
    ) -> T {
        let wanted = wanted.min(room);
        if self.growth.load(Relaxed) < wanted && !self.is_tight.load(Relaxed) {
            self.look(cache, Tick::now());
        }
        let (Ok(had) | Err(had)) = self.growth.fetch_update(Relaxed, Relaxed, |growth| {
            Some(growth.saturating_sub(wanted))
        });
        let lent = had.min(wanted);
        let mut left = lent;
        let result = step(&mut left);
        self.growth.fetch_add(left, Relaxed);
        self.expected_spare
            .fetch_sub(i64::from(lent - left) * cache.block_size() as i64, Relaxed);
        result
    }

    /// Huge pages come 2 MiB at a time, so only while there is plenty to spare.
    pub fn offer_huge_pages(&self, cache: &Cache, run: &Run, job_room: u32) {
        let job_room = match cache.geometry().sizing {
            Sizing::Chosen => i64::MAX,
            _ => i64::from(job_room) * cache.block_size() as i64,
        };
        let has_plenty =
            self.expected_spare.load(Relaxed).min(job_room) >= MIN_SPARE_FOR_HUGE_PAGES;
        if has_plenty
            && self.huge_failures.load(Relaxed) < MAX_HUGE_FAILURES
            && !cache.prefer_huge_pages(run)
        {
            self.huge_failures.fetch_add(1, Relaxed);
        }
    }

    /// The segment's folder is full. Until the next look, new blocks replace old ones.
    pub fn stop_growing(&self) {
        self.growth.store(0, Relaxed);
        self.is_tight.store(true, Relaxed);
    }

    /// Whether the segment has no memory because the job has none to spare.
    pub fn has_yielded(&self, cache: &Cache) -> bool {
        cache.room() == i64::from(cache.geometry().config.slots)
            && self.expected_spare.load(Relaxed) < MIN_GRANT
    }

    /// What to keep free beyond the reserve: a job that has taken two large steps will take a third.
    fn margin(&self, headroom: Headroom) -> i64 {
        let step = self.expected_spare.swap(headroom.spare(), Relaxed) - headroom.spare();
        if step < MIN_STEP {
            return 0;
        }
        let repeated = self.last_step.swap(step, Relaxed).min(step);
        ((2 * repeated).min(headroom.limit as i64 / 4) - headroom.reserve() as i64).max(0)
    }

    fn look(&self, cache: &Cache, now: Tick) {
        let Some(headroom) = memory::look(now) else {
            return;
        };
        let block_size = cache.block_size() as i64;
        let spare = headroom.spare() - self.margin(headroom);
        let grant = (spare / 2).clamp(0, MAX_GRANT);
        self.growth.store((grant / block_size) as u32, Relaxed);
        self.is_tight
            .store(grant < MIN_GRANT.max(block_size), Relaxed);
        self.next_look.store(now.0 + lasts(spare), Relaxed);
        if cache.geometry().sizing == Sizing::Automatic
            && let Some(job) = memory::job(now)
            && let owed @ 1.. = cache.overdraft(job)
            && let Some(mut locked) = cache.lock()
        {
            locked.discharge(job, owed.min(1024));
        }
        // In portions, so that others get the lock in between.
        let mut lacking = -spare / block_size;
        while let owed @ 1.. = lacking.max(-cache.room())
            && let Some(given @ 1..) = cache
                .lock()
                .map(|mut locked| locked.give_back(owed.min(1024) as u32))
        {
            lacking -= i64::from(given);
            self.expected_spare
                .fetch_add(i64::from(given) * block_size, Relaxed);
        }
    }
}
