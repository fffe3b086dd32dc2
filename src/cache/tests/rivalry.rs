//! What the cgroup's refaults do to the cache's size and to spilling.

use pcc_system::memory::{Headroom, Refaults};

use super::*;
use crate::counters::Count;
use crate::tables::blocks::slots::Slots;

const MIB: u64 = 1 << 20;

/// A cache of 16 MiB in a cgroup of 64, of which the page cache has 8.
struct Job {
    process: Process,
    totals: Refaults,
}

impl Job {
    fn new() -> Self {
        let mut job = Self {
            process: Segment::new(16 * MIB, Kind::Pcc).process(),
            totals: Refaults {
                cgroup: 1,
                bytes: 1 << 40,
                major_faults: 1 << 30,
            },
        };
        job.refault(0, 0);
        job
    }

    /// Says whether the reading counted.
    fn refault(&mut self, mib: u64, major_faults: u64) -> bool {
        self.totals.bytes += mib * MIB;
        self.totals.major_faults += major_faults;
        self.process.cache.lock().unwrap().weigh_refaults(Headroom {
            limit: 64 * MIB,
            available: 8 * MIB,
            free: 0,
            refaults: Some(self.totals),
        })
    }

    fn read(&self, mib: u64) {
        let mut counters = Counters::default();
        counters[Count::Bytes] = mib * MIB;
        let mut locked = self.process.cache.lock().unwrap();
        locked.count(&self.process.member, &counters);
    }

    fn has_full_allowance(&self) -> bool {
        let cache = &self.process.cache;
        cache.allowance() == cache.geometry().config.slots
    }
}

#[test]
fn the_cache_yields_while_more_code_is_reread_than_data_is_read_and_then_returns() {
    let mut job = Job::new();
    for _ in 0..20 {
        job.refault(8, 100);
        job.read(10);
        assert!(job.has_full_allowance());
    }
    for _ in 0..20 {
        job.refault(10, 100);
        job.read(2);
    }
    assert!(job.process.cache.has_yielded());
    job.read(64);
    assert!(job.has_full_allowance() && !job.process.cache.has_yielded());
}

#[test]
fn refaults_of_plain_reads_and_another_cgroups_totals_take_nothing_from_the_cache() {
    let mut job = Job::new();
    for _ in 0..3 {
        assert!(job.refault(1000, 1));
    }
    for cgroup in 2..10 {
        job.totals.cgroup = cgroup;
        assert!(!job.refault(1000, 1000));
    }
    assert!(job.has_full_allowance());
}

#[test]
fn a_shortage_that_passed_while_nobody_used_the_cache_does_not_empty_it() {
    let mut job = Job::new();
    job.refault(2000, 500);
    assert!(job.has_full_allowance());
}

#[test]
fn a_damaged_count_of_backed_slots_does_not_keep_the_cache_from_growing() {
    let Job { process, .. } = Job::new();
    process.hits(1, 10);
    Slots::of(process.cache.segment()).damage_backed_count(u32::MAX);
    process.cache.lock().unwrap().give_back(1);
    assert!(process.cache.room() > 0);
    process.check();
}

#[test]
fn spilling_rests_once_the_page_cache_has_churned_and_is_tried_again_later() {
    let mut job = Job::new();
    job.refault(3, 0);
    assert!(!job.process.cache.is_spilling_in_vain());
    job.refault(3, 0);
    job.read(255);
    assert!(job.process.cache.is_spilling_in_vain());
    job.read(1);
    assert!(!job.process.cache.is_spilling_in_vain());
}
