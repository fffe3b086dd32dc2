//! Processes that stop or die, and tables that fill up.

use super::*;

fn small() -> Segment {
    Segment::new(4 << 20, Kind::Pcc)
}

#[test]
fn a_living_holder_keeps_the_lock_and_hits_go_on() {
    let segment = small();
    let (stopped, other) = (segment.process(), segment.process());
    other.read(1, 0);
    let held = stopped.cache.lock();
    assert!(other.cache.lock().is_none());
    assert!(other.read(1, 0));
    drop(held);
    assert_eq!(other.check().placed_blocks, 1);
}

#[test]
fn the_lock_of_a_dead_holder_is_taken_and_its_work_distrusted() {
    let segment = small();
    let (dying, other) = (segment.process(), segment.process());
    other.read(1, 0);
    std::mem::forget(dying.cache.lock());
    drop(dying);
    assert_eq!(other.check().placed_blocks, 0);
    assert_eq!([other.read(1, 0), other.read(1, 0)], [false, true]);
}

#[test]
fn a_stopped_fillers_slots_are_never_reused_and_a_dead_ones_are() {
    let segment = small();
    let (stopped, dying, other) = (segment.process(), segment.process(), segment.process());
    let run = stopped.reserve(1, 0, 8, 8).unwrap();
    dying.reserve(2, 0, 8, 8).unwrap();
    drop(dying);
    assert_eq!(other.reserve(1, 0, 1, 1).err(), Some(Obstacle::Filling));
    other.cache.lock().unwrap().overtake(other.handle(1), 0);
    other.hits(3, 3000);
    other.cache.ask_for_wipe();
    other.hits(1, 3000);
    assert_eq!(other.check().filling_slots, 8);

    stopped.complete(run, |_| u64::MAX);
    assert_eq!(other.check().filling_slots, 0);
    assert!(other.hits(1, 3000) > 500);
}

#[test]
fn a_writer_that_dies_takes_only_its_file_with_it() {
    let segment = small();
    let (dying, other) = (segment.process(), segment.process());
    (1..=2).for_each(|inode| _ = other.hits(inode, 4));
    std::mem::forget(dying.cache.begin_write(&stamp(1), 0..1, || Some(stamp(1))));
    assert!(other.copy(1, 0).is_none() && other.copy(1, 1).is_some());
    assert_eq!(other.reserve(1, 0, 1, 1).err(), Some(Obstacle::Writing));
    drop(dying);
    assert_eq!(other.reserve(1, 0, 1, 1).err(), Some(Obstacle::Forgotten));
    assert_eq!([other.hits(1, 4), other.hits(2, 4)], [0, 4]);
}

#[test]
fn a_writer_that_cannot_get_the_lock_turns_hits_off() {
    let segment = small();
    let (stopped, writer) = (segment.process(), segment.process());
    assert_eq!([writer.read(1, 0), writer.read(1, 0)], [false, true]);
    let _held = stopped.cache.lock();
    let _writing = writer.cache.begin_write(&stamp(1), 0..1, || Some(stamp(1)));
    assert!(stopped.copy(1, 0).is_none());
}

#[test]
fn read_ahead_that_nobody_uses_does_not_keep_its_slots() {
    let process = small().process();
    for inode in 0..100 {
        process.complete(process.reserve(inode, 0, 64, u32::MAX).unwrap(), |_| 0);
    }
    assert!(process.check().waiting_blocks <= process.cache.geometry().config.slots / 4);
    assert_eq!([process.hits(200, 700), process.hits(200, 700)], [0, 700]);
}

#[test]
fn a_full_file_table_evicts() {
    for policy in Kind::ALL {
        let process = Segment::new(4 << 20, policy).process();
        for inode in 0..5000 {
            assert_eq!(
                [process.read(inode, 7), process.read(inode, 7)],
                [false, true]
            );
        }
        assert!(process.check().files as usize > process.cache.geometry().max_files() / 2);
    }
}

#[test]
fn forgetting_a_huge_sparse_file_frees_its_blocks() {
    let process = small().process();
    process.hits(2, 10);
    (0..100).for_each(|block| _ = process.read(1, block << 24));
    assert_eq!(process.cache.lock().unwrap().forget(stamp(1).key), 100);
    assert_eq!(process.check().placed_blocks, 10);
}

#[test]
fn memory_is_taken_as_the_cache_fills_and_given_back_on_request() {
    use std::os::unix::fs::MetadataExt;
    let segment = Segment::new(1 << 30, Kind::Pcc);
    let process = segment.process();
    let taken = || {
        segment
            .folder
            .path()
            .read_dir()
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .metadata()
            .unwrap()
            .blocks()
            * 512
    };
    let empty = taken();
    assert!(empty < (1 << 30) / 100, "{empty}");
    process.hits(1, 2048);
    assert!((8 << 20..9 << 20).contains(&(taken() - empty)));
    assert_eq!(process.cache.lock().unwrap().give_back(1024), 1024);
    assert!((4 << 20..5 << 20).contains(&(taken() - empty)));
    assert_eq!(process.check().placed_blocks, 1024);
}

#[test]
fn a_process_share_passes_to_its_program_when_it_exits() {
    let segment = small();
    let (first, second) = (segment.process(), segment.process());
    first.hits(1, 30);
    second.hits(1, 10);
    let shares = || {
        let snapshot = second.cache.snapshot();
        let processes: Vec<u64> = snapshot
            .processes
            .iter()
            .map(|row| row.share.iter().sum())
            .collect();
        (processes, snapshot.programs[0].share.iter().sum::<u64>())
    };
    assert_eq!(shares(), (vec![20, 10], 30));
    drop(first);
    assert_eq!(shares(), (vec![10], 30));
}

#[test]
fn a_cache_that_was_let_go_gives_neither_hits_nor_the_lock() {
    let process = small().process();
    let run = process.reserve(1, 0, 1, 1).unwrap();
    process.cache.let_go();
    process.complete(run, |_| 0);
    assert!(process.copy(1, 0).is_none() && process.cache.lock().is_none());
}

#[test]
fn an_append_follows_a_truncation_that_overtakes_it() {
    let process = small().process();
    let sized = |size| Stamp { size, ..stamp(1) };
    process.hits(1, 4);
    let begin = |from| {
        process
            .cache
            .begin_write(&stamp(1), from..u64::MAX, || Some(stamp(1)))
    };
    let (append, truncation) = (begin(stamp(1).size).unwrap(), begin(5000).unwrap());
    truncation.finish(0..0, || Some(sized(5000)), |_, _| false);
    let reserve = || {
        let mut locked = process.cache.lock().unwrap();
        locked.reserve(
            process.handle(1),
            span(1, 1, 0),
            &mut 1,
            &mut Run::default(),
        )
    };
    assert_eq!(reserve(), Err(Obstacle::Writing));
    append.finish(0..0, || Some(sized(5100)), |_, _| false);
    assert_eq!(reserve(), Ok(()));
    assert!(process.copy(1, 0).is_some());
}

#[test]
fn a_segment_gives_no_hits_once_it_is_dropped_or_anybody_has_seen_it_deleted() {
    let delete = |segment: &Segment, leaver: &Process| {
        let file = segment.folder.path().read_dir().unwrap().next().unwrap();
        std::fs::remove_file(file.unwrap().path()).unwrap();
        assert!(!leaver.cache.is_current());
    };
    let removals: [fn(&Segment, &Process); 2] = [delete, |_, leaver| leaver.cache.retire()];
    for remove in removals {
        let segment = small();
        let (reader, leaver) = (segment.process(), segment.process());
        assert_eq!([reader.read(1, 0), reader.read(1, 0)], [false, true]);
        remove(&segment, &leaver);
        assert!(reader.copy(1, 0).is_none());
    }
}
