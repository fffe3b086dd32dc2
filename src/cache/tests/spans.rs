//! Requests and copies of several blocks.

use super::*;

/// A process whose cache has blocks 2, 3 and 6 of file 1.
fn with_scattered_blocks(segment: &Segment) -> Process {
    let process = segment.process();
    for block in [2, 3, 6] {
        process.read(1, block);
    }
    process
}

#[test]
fn a_request_bridges_as_many_blocks_as_it_may_and_ends_with_an_absent_one() {
    let process = with_scattered_blocks(&Segment::new(4 << 20, Kind::Pcc));
    for (blocks, bridged, reserved) in [(9, 0, 2), (9, 1, 2), (9, 2, 6), (9, 3, 9), (7, 3, 6)] {
        let mut run = process
            .reserve_span(1, span(0, blocks, bridged), 9)
            .unwrap();
        assert_eq!(run.blocks(), reserved);
        process.cache.abandon(&mut run);
        assert_eq!(process.check().filling_slots, 0);
    }
}

#[test]
fn bridged_blocks_stay_as_they_are_and_their_spare_slots_are_freed() {
    let process = with_scattered_blocks(&Segment::new(4 << 20, Kind::Pcc));
    let run = process.reserve_span(1, span(0, 9, 3), 9).unwrap();
    assert!(process.read(1, 2), "a hit during the fill");
    process.complete(run, |block| content(1, block, 1));
    let checked = process.check();
    assert_eq!((checked.waiting_blocks, checked.free_slots), (6, 3));
    for (block, version) in (0..).zip([1, 1, 0, 0, 1, 1, 0, 1, 1]) {
        let words = process.copy(1, block).unwrap().1;
        assert_eq!(words, [content(1, block, version); 2]);
    }
}

#[test]
fn the_spare_slots_of_a_dead_filler_or_one_without_the_lock_are_reclaimed() {
    let segment = Segment::new(4 << 20, Kind::Pcc);
    let (other, dying) = (with_scattered_blocks(&segment), segment.process());
    dying.reserve_span(1, span(0, 9, 3), 9).unwrap();
    assert_eq!(other.check().filling_slots, 9);
    drop(dying);
    assert_eq!(other.check().filling_slots, 0);

    let filler = segment.process();
    let run = filler.reserve_span(1, span(0, 9, 3), 9).unwrap();
    let held = other.cache.lock();
    filler.complete(run, |block| content(1, block, 0));
    drop(held);
    let checked = other.check();
    assert_eq!((checked.filling_slots, checked.waiting_blocks), (0, 6));
}

#[test]
fn a_sweep_frees_only_its_own_read_ahead_that_nobody_has_used() {
    let segment = Segment::new(4 << 20, Kind::Pcc);
    let (process, other) = (segment.process(), segment.process());
    let run = process.reserve(1, 0, 8, 8).unwrap();
    process.complete(run, |block| content(1, block, 0));
    process.read(1, 1);
    // Used, though the policy has not heard of it yet.
    process.copy(1, 4).unwrap();
    let file = process.handle(1);
    other.cache.lock().unwrap().discard_unused(file, 0..8);
    process.cache.lock().unwrap().discard_unused(file, 0..6);
    let held = (0..8).filter(|&block| process.cache.holds(file, block));
    assert_eq!(held.collect::<Vec<_>>(), [1, 4, 6, 7]);
    assert_eq!(process.check().free_slots, 4);
}

#[test]
fn one_copy_takes_the_blocks_that_lie_side_by_side_and_no_others() {
    let process = Segment::new(4 << 20, Kind::Pcc).process();
    for (inode, first, count) in [(1, 0, 20), (2, 20, 1), (1, 20, 1)] {
        let run = process.reserve(inode, first, count, count).unwrap();
        process.complete(run, |block| content(inode, block, 0));
    }
    for (first, wanted, copied) in [
        (0, 3, 3),
        (1, 30, MAX_COPY as u32),
        (17, 4, 3),
        (20, 2, 1),
        (21, 1, 0),
    ] {
        let blocks = process.copy_some(1, first, wanted).into_iter();
        let expected = (first..first + copied).map(|block| [content(1, block, 0); 2]);
        assert!(blocks.map(|(_, words)| words).eq(expected), "from {first}");
    }
}
