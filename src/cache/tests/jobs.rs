//! Jobs: what each may be charged for, and its ledger.

use std::os::unix::fs::MetadataExt;

use pcc_ledger::{FileName, Memory, Tally, Touch};
use pcc_policy::{Damaged, Learned, ProcessId};
use pcc_system::memory::Allowance;

use super::*;
use crate::shared_memory::layout::MAX_JOBS;

const MIB: u64 = 1 << 20;

fn job(id: u64, mebibytes: u64) -> Allowance {
    Allowance {
        id,
        bytes: mebibytes * MIB,
    }
}

/// A cache with no size set.
fn attach(folder: &TempDir) -> Cache {
    let dir = folder.path().as_os_str().as_bytes();
    let settings = Settings {
        dir,
        ..Settings::default()
    };
    Cache::attach(&settings).unwrap()
}

fn new_folder() -> TempDir {
    Segment::new(0, Kind::Pcc).folder
}

fn memory_in(folder: &TempDir) -> u64 {
    let file = folder.path().read_dir().unwrap().next().unwrap().unwrap();
    file.metadata().unwrap().blocks() * 512
}

/// The job reads the first pages of a file from disk.
fn bring_in(cache: &Cache, job: Allowance, inode: u64, pages: u32) {
    let touch = Touch {
        file: FileName { device: 1, inode },
        end: pages,
        disk_pages: pages,
        signature: Signature(1),
        ..Touch::default()
    };
    let memory = Memory {
        free: job.bytes / 2 / BLOCK as u64,
        cached: job.bytes / 2 / BLOCK as u64,
        ..Memory::default()
    };
    let mut locked = cache.lock().unwrap();
    assert_eq!(locked.prepare_ledger(job, job.bytes), Some(true));
    let done = locked.with_ledger(job, |ledger| {
        ledger.look(memory)?;
        ledger.apply(&touch, ProcessId(1), 0, &mut Tally::default())
    });
    assert_eq!(done, Some(Ok(())));
}

/// Each job's id and pages, by id.
fn held(cache: &Cache) -> Vec<(u64, u64)> {
    let rows = cache.lock().unwrap().visit_ledgers(|job, ledger| {
        ledger.validate()?;
        Ok((job.allowance.id, ledger.summary().held))
    });
    let mut rows = rows.unwrap();
    rows.sort();
    rows
}

#[test]
fn each_job_has_a_ledger_of_its_own_that_outlives_its_processes() {
    let folder = new_folder();
    bring_in(&attach(&folder), job(1, 64), 1, 100);
    bring_in(&attach(&folder), job(2, 32), 1, 40);
    bring_in(&attach(&folder), job(1, 64), 2, 8);
    assert_eq!(held(&attach(&folder)), [(1, 108), (2, 40)]);
}

#[test]
fn a_job_pins_a_32nd_of_its_memory_at_most_whoever_made_the_cache() {
    for small in [job(1, 16), job(1, 64), job(1, 200)] {
        let folder = new_folder();
        let cache = attach(&folder);
        let member = cache.lock().unwrap().join(1, b"test");
        let (process, before) = (Process { cache, member }, memory_in(&folder));
        let cache = &process.cache;
        assert!(!cache.is_charged_to(small));
        let mut blocks = 0;
        while cache.room_for(small) > 0 {
            process.read(1, blocks);
            cache.lock().unwrap().charge(small, 1);
            blocks += 1;
        }
        for inode in 0..small.bytes / (16 << 10) {
            bring_in(cache, small, inode, 4);
        }
        let (pinned, most) = (memory_in(&folder) - before, (small.bytes / 32).max(2 * MIB));
        assert!(
            (most / 2..=most).contains(&pinned),
            "{pinned} for {small:?}"
        );
        assert!(cache.is_charged_to(small) && !cache.is_charged_to(job(2, 64)));

        cache.lock().unwrap().give_back(u32::MAX);
        assert_eq!(cache.room_for(small), blocks);
    }
}

#[test]
fn a_ledger_grows_to_cover_the_memory_once_a_16th_has_come_from_disk() {
    let (folder, large) = (new_folder(), job(1, 256));
    let cache = attach(&folder);
    let prepare = |bytes| cache.lock().unwrap().prepare_ledger(large, bytes);
    assert_eq!(prepare(16 * MIB - 1), Some(false));
    assert!(!cache.has_full_ledger());
    assert_eq!(prepare(1), Some(true));
    assert!(cache.has_full_ledger());
}

#[test]
fn damage_or_a_wipe_empties_a_ledger_and_looking_at_it_does_not() {
    let (folder, only) = (new_folder(), job(1, 32));
    let cache = attach(&folder);
    let damage = || Err::<(), _>(Damaged("on purpose"));
    bring_in(&cache, only, 1, 100);
    assert!(
        cache
            .lock()
            .unwrap()
            .visit_ledgers(|_, _| damage())
            .is_err()
    );
    assert_eq!(held(&cache), [(1, 100)]);

    cache.lock().unwrap().with_ledger(only, |_| damage());
    assert_eq!(held(&cache), []);
    bring_in(&cache, only, 2, 8);
    assert_eq!(held(&cache), [(1, 8)]);

    cache.ask_for_wipe();
    bring_in(&cache, only, 3, 4);
    assert_eq!(held(&cache), [(1, 4)]);
}

#[test]
fn a_job_too_many_takes_the_place_of_another_and_starts_empty() {
    let folder = new_folder();
    for id in 1..=MAX_JOBS as u64 + 1 {
        bring_in(&attach(&folder), job(id, 4), id, 4);
    }
    let expected: Vec<_> = (2..=MAX_JOBS as u64 + 1).map(|id| (id, 4)).collect();
    assert_eq!(held(&attach(&folder)), expected);
}

#[test]
fn removing_the_ledgers_gives_their_memory_back() {
    let folder = new_folder();
    let (cache, empty) = (attach(&folder), memory_in(&folder));
    bring_in(&cache, job(1, 64), 1, 10_000);
    assert!(memory_in(&folder) > empty + (100 << 10));
    cache.lock().unwrap().remove_ledgers();
    assert_eq!((memory_in(&folder), held(&cache)), (empty, vec![]));
}

#[test]
fn a_new_ledger_starts_from_a_loaded_profile_in_its_own_units() {
    let (folder, only) = (new_folder(), job(1, 200));
    let cache = attach(&folder);
    let learned = Learned {
        seq_count: 0,
        loop_count: 6400,
        period: 3200,
    };
    let mut locked = cache.lock().unwrap();
    assert!((1..=70).all(|number| locked.teach(Signature(number), &learned)));
    let taught = locked.signatures().len();
    locked.prepare_ledger(only, 0);
    let mut periods = Vec::new();
    locked.with_ledger(only, |ledger| {
        let blocks = ledger.shape().extent_bytes() / BLOCK as u64;
        let mut note = |info: pcc_policy::SignatureInfo| periods.push(info.learned.period * blocks);
        ledger.policy().map(|policy| policy.signatures(&mut note))
    });
    assert!(taught > 0);
    assert_eq!(periods, vec![3200; taught]);
}
