//! Growing only into memory that is free, and giving it back when the job needs it.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};

use once_cell::race::OnceRef;
use pcc_cache::{Cache, Run};
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::memory::{Gauge, Headroom, lasts};

use crate::runtime::allocator::{self, PerProcess};
use crate::runtime::process::attachment::Attachment;

const MAX_GRANT: i64 = 64 << 20;
/// Less than this is not worth another look before the next one is due.
const MIN_GRANT: i64 = 256 << 10;
/// Less than this is noise in the kernel's counters.
const MIN_STEP: i64 = 1 << 20;
const MIN_IDLE: i64 = 4 << 20;
const MIN_FREE: u64 = 2 << 20;
const MIN_SPARE_FOR_HUGE_PAGES: i64 = 8 << 20;
/// A failure may have cost a round of compaction.
const MAX_HUGE_FAILURES: u32 = 4;
/// A cache under this share of the memory was not meant to have the rest.
const MAX_SPILL_SHARE: u64 = 16;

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
    /// The page cache's share of the room in both caches, out of 2^32. Zero if it is not to be used.
    idle_share: AtomicU32,
    turn: AtomicU32,
    has_free_memory: AtomicBool,
    sees_refaults: AtomicBool,
    huge_failures: AtomicU32,
    gauge: OnceRef<'static, Mutex<Gauge>>,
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
        if now.0 >= attachment.since.0 + 4 * MILLISECOND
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

    /// Lends `step` the allowance for up to `wanted` new blocks, and takes back what it leaves.
    /// `step` may take the cache's lock; the caller must not hold it.
    pub fn with_growth<T>(
        &self,
        cache: &Cache,
        wanted: u32,
        step: impl FnOnce(&mut u32) -> T,
    ) -> T {
        let room = cache.room().max(0);
        let wanted = i64::from(wanted).min(room) as u32;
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
    pub fn offer_huge_pages(&self, cache: &Cache, run: &Run) {
        let has_plenty = self.expected_spare.load(Relaxed) >= MIN_SPARE_FOR_HUGE_PAGES;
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

    /// Whether the page cache has room beside a cache that was meant to have much of the memory.
    pub fn has_idle_memory(&self) -> bool {
        self.idle_share.load(Relaxed) > 0
    }

    /// Whether what is spilled now is likely to be there at its next use.
    pub fn do_pages_last(&self, cache: &Cache) -> bool {
        self.has_free_memory.load(Relaxed)
            || self.sees_refaults.load(Relaxed) && !cache.is_spilling_in_vain()
    }

    /// Deals misses out to the two caches in proportion to their sizes.
    pub fn is_page_caches_turn(&self) -> bool {
        let share = self.idle_share.load(Relaxed);
        self.turn
            .fetch_add(share, Relaxed)
            .checked_add(share)
            .is_none()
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
        let gauge = self
            .gauge
            .get_or_try_init(|| allocator::leak(Mutex::new(Gauge::default())).ok_or(()));
        // Another thread is looking.
        let Some(mut gauge) = gauge.ok().and_then(|gauge| gauge.try_lock().ok()) else {
            return;
        };
        let headroom = gauge.watch(now);
        if (headroom.refaults.is_some() || cache.has_yielded())
            && let Some(mut locked) = cache.try_lock()
        {
            self.sees_refaults
                .store(locked.weigh_refaults(headroom), Relaxed);
        }
        let block_size = cache.block_size() as i64;
        let spare = headroom.spare() - self.margin(headroom);
        let size = cache.geometry().size;
        let is_idle = spare >= MIN_IDLE && headroom.limit / MAX_SPILL_SHARE <= size;
        let share = if is_idle {
            spare as f64 / (spare as f64 + size as f64)
        } else {
            0.0
        };
        self.idle_share
            .store((share * f64::from(u32::MAX)) as u32, Relaxed);

        self.has_free_memory
            .store(headroom.free >= MIN_FREE, Relaxed);
        let grant = (spare / 2).clamp(0, MAX_GRANT);
        self.growth.store((grant / block_size) as u32, Relaxed);
        self.is_tight
            .store(grant < MIN_GRANT.max(block_size), Relaxed);
        self.next_look.store(now.0 + lasts(spare), Relaxed);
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
