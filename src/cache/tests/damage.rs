//! Whatever the bookkeeping holds, no call panics or runs for ever, and a wipe mends it.

use super::*;
use crate::Note;
use crate::shared_memory::layout::Header;

fn use_everything(process: &Process, random: &mut fastrand::Rng) {
    let (inode, block) = (random.u64(0..40), random.u32(0..64));
    match process.copy(inode, block) {
        Some((hit, _)) => process.reference(hit, inode, block),
        None => {
            _ = process
                .reserve(inode, block, random.u32(1..8), u32::MAX)
                .map(|run| process.complete(run, |_| 0))
        }
    }
    let start = u64::from(block) * BLOCK as u64;
    match (random.u32(0..64), &process.cache) {
        (0, cache) => {
            _ = cache
                .begin_write(&stamp(inode), start..start + 9000, || Some(stamp(inode)))
                .map(|writing| {
                    writing.finish(start..start + 9000, || Some(stamp(inode)), |_, _| true)
                })
        }
        (1, cache) => cache.forget(stamp(inode).key),
        (2, cache) => {
            _ = (
                cache.snapshot(),
                cache.resident_files(),
                cache.call_stack(Signature(inode)),
            )
        }
        (choice @ 3..9, cache) => match (choice, cache.lock()) {
            (3, Some(mut locked)) => _ = locked.give_back(5),
            (4, Some(mut locked)) => _ = (locked.check(), locked.signatures(), locked.reap()),
            (5, Some(mut locked)) => locked.write_note(Note::Site(Signature(inode)), &[7; 100]),
            (6, Some(mut locked)) => locked.overtake(process.handle(inode), block),
            (_, Some(mut locked)) => {
                let member = locked.join(2, &[block as u8; 40]);
                locked.count(&member, &Counters::default());
            }
            (_, None) => {}
        },
        _ => {}
    }
}

fn scribble(cache: &Cache, random: &mut fastrand::Rng) {
    let regions = &cache.geometry().regions;
    let guarded = std::mem::offset_of!(Header, guarded);
    let area = match random.u32(0..4) {
        0 => guarded..guarded + 64,
        1 => regions.slots.start..regions.blocks_start,
        _ => guarded..regions.blocks_start,
    };
    let value = if random.bool() {
        random.u32(..)
    } else {
        random.u32(0..300)
    };
    // SAFETY: an aligned word of the bookkeeping.
    unsafe {
        cache
            .segment()
            .address(random.usize(area) / 4 * 4)
            .cast::<u32>()
            .write_volatile(value)
    };
}

#[test]
fn damaged_bookkeeping_is_survived_and_mended() {
    let mut noticed = 0;
    for seed in 0..120 {
        let mut random = fastrand::Rng::with_seed(seed);
        let segment = Segment::new(1 << 20, Kind::ALL[seed as usize % Kind::ALL.len()]);
        let process = segment.process();
        for round in 0..3000 {
            use_everything(&process, &mut random);
            if round % 500 == 499 {
                (0..1 << random.u32(0..10)).for_each(|_| scribble(&process.cache, &mut random));
                noticed += usize::from(process.cache.lock().unwrap().check().is_err());
            }
        }
        process.cache.ask_for_wipe();
        drop(process);
        let process = segment.process();
        process.check();
        assert_eq!(
            [process.hits(99, 100), process.hits(99, 100)],
            [0, 100],
            "seed {seed}"
        );
    }
    assert!(noticed > 300, "`check` noticed only {noticed} of 720");
}

#[test]
fn a_damaged_count_of_backed_slots_does_not_keep_the_cache_from_growing() {
    let process = Segment::new(16 << 20, Kind::Pcc).process();
    process.hits(1, 10);
    crate::tables::blocks::slots::Slots::of(process.cache.segment()).damage_backed_count(u32::MAX);
    process.cache.lock().unwrap().give_back(1);
    assert!(process.cache.room() > 0);
    process.check();
}
