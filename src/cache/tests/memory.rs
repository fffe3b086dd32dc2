//! What keeps its memory, what is mapped, and what page tables cost.

use std::os::unix::fs::MetadataExt;

use pcc_system::memory::Allowance;

use super::*;

fn fill(process: &Process, blocks: u32) {
    for first in (0..blocks).step_by(16) {
        let run = process.reserve(1, first, 16, 16).unwrap();
        process.complete(run, |block| content(1, block, 0));
        process.cache.lock().unwrap().apply(
            &process.member,
            &uses(process, first),
            &mut Counters::default(),
        );
    }
}

fn uses(process: &Process, first: u32) -> Vec<Use> {
    let used = |block| Use {
        hit: process.copy_some(1, block, 1)[0].0,
        file: stamp(1).key.id(),
        block,
        signature: Signature::default(),
    };
    (first..first + 16).map(used).collect()
}

fn pages(segment: &Segment) -> u64 {
    let file = segment.folder.path().read_dir().unwrap().next().unwrap();
    file.unwrap().metadata().unwrap().blocks() / 8
}

#[test]
fn a_block_keeps_its_memory_until_its_copy_has_ended() {
    let segment = Segment::new(4 << 20, Kind::Lru);
    let (reader, other) = (segment.process(), segment.process());
    fill(&reader, 64);
    let give_back = || other.cache.lock().unwrap().give_back(u32::MAX);
    let copy = |start: *const u8, _| {
        assert_eq!(give_back(), 64 - MAX_COPY as u32);
        let before = pages(&segment);
        // SAFETY: within the block that was passed.
        let word = unsafe { start.cast::<u64>().read_volatile() };
        assert_eq!((word, pages(&segment)), (content(1, 5, 0), before));
    };
    let (file, mut hits) = (reader.handle(1), [Hit::default(); MAX_COPY]);
    let hit = reader
        .cache
        .read_blocks(file, 5, Default::default(), 0..8, &mut hits, copy);
    assert!(hit.is_none());
    assert_eq!(give_back(), MAX_COPY as u32);
}

#[test]
fn readers_that_died_in_a_copy_hold_neither_memory_nor_places() {
    use crate::tables::blocks::copies::Copies;
    let segment = Segment::new(4 << 20, Kind::Lru);
    let survivor = segment.process();
    fill(&survivor, 64);
    let die_in_a_copy = || {
        Copies::of(segment.process().cache.segment())
            .post(0)
            .map(std::mem::forget)
    };
    while die_in_a_copy().is_some() {}
    assert!(survivor.cache.prepare_hit(survivor.handle(1), 0));
    assert_eq!(survivor.copy_some(1, 0, 1).len(), 1);
    die_in_a_copy().unwrap();
    assert_eq!(survivor.cache.lock().unwrap().give_back(u32::MAX), 64);
}

#[test]
fn a_process_gives_back_blocks_that_it_has_not_mapped() {
    let segment = Segment::new(16 << 20, Kind::Lru);
    let (filler, reader, other) = (segment.process(), segment.process(), segment.process());
    fill(&filler, 3072);
    assert!(reader.copy_some(1, 3000, 1).is_empty());
    assert!(reader.cache.prepare_hit(reader.handle(1), 3000));
    assert_eq!(reader.copy_some(1, 3000, 1)[0].1, [content(1, 3000, 0); 2]);
    let before = pages(&segment);
    assert_eq!(other.cache.lock().unwrap().give_back(u32::MAX), 3072);
    assert_eq!(before - pages(&segment), 3072);
}

#[test]
fn page_tables_come_out_of_a_job_s_budget() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().as_os_str().as_bytes();
    let process = || {
        let cache = Cache::attach(&Settings {
            dir,
            ..Settings::default()
        })
        .unwrap();
        let member = cache.lock().unwrap().join(1, b"test");
        Process { cache, member }
    };
    let (first, job) = (
        process(),
        Allowance {
            id: 1,
            bytes: 128 << 20,
        },
    );
    let alone = first.cache.room_for(job);
    let blocks = alone / 16 * 16;
    fill(&first, blocks);
    first.cache.lock().unwrap().charge(job, blocks);
    assert_eq!(first.cache.overdraft(job), 0);

    let others: Vec<_> = (0..32).map(|_| process()).collect();
    let kept = blocks - first.cache.overdraft(job);
    assert!(
        kept + kept * 32 / 512 <= alone + 1 && kept > alone * 9 / 10,
        "{kept} of {alone}"
    );
    drop(others);
    first.cache.lock().unwrap().reap();
    assert_eq!(first.cache.room_for(job), alone - blocks);
}
