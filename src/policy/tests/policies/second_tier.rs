//! A host that holds far fewer blocks than it has slots, as the ledger of the page cache does.

use std::collections::HashMap;

use bytemuck::cast_slice_mut;
use pcc_policy::*;

use crate::config;

const SLOTS: u32 = 4000;
const BURST: usize = 32;

/// Reads `(signature, block)` with room for `room` blocks, and returns the misses. Room is made in
/// bursts, and before each the kernel takes one block of its own choice.
fn misses(kind: Kind, room: usize, reads: &[(u64, u64)]) -> usize {
    let config = config(kind, SLOTS);
    let mut tables = vec![0u64; config.table_bytes() / 8];
    let mut records = vec![0u64; SLOTS as usize * config.record_bytes() / 8];
    let (tables, records) = (cast_slice_mut(&mut tables), cast_slice_mut(&mut records));
    let mut policy = Policy::open(&config, tables, records).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut free: Vec<Slot> = (0..SLOTS).map(Slot).collect();
    random.shuffle(&mut free);
    let (mut slots, mut blocks) = (HashMap::new(), HashMap::new());
    let mut misses = 0;
    for &(signature, block) in reads {
        if slots.len() == room {
            let taken = std::iter::repeat_with(|| Slot(random.u32(..SLOTS)))
                .find(|slot| blocks.contains_key(slot))
                .unwrap();
            policy.remove(taken).unwrap();
            let victims = (0..BURST).map(|_| policy.evict().unwrap().unwrap());
            for slot in victims.chain([taken]) {
                slots.remove(&blocks.remove(&slot).unwrap());
                free.push(slot);
            }
        }
        let slot = *slots.entry(block).or_insert_with(|| {
            misses += 1;
            free.pop().unwrap()
        });
        blocks.insert(slot, block);
        let reference = Reference {
            block: BlockNo(block),
            signature: Signature(signature),
            ..Reference::default()
        };
        policy.reference(slot, &reference).unwrap();
    }
    assert_eq!(policy.validate().unwrap() as usize, slots.len());
    misses
}

/// Checks that `pcc` and `gain` miss at most `percent` as often as `lru`, at 40 to 95% of the slots.
fn assert_against_lru(percent: usize, job: impl Fn(u64) -> Vec<(u64, u64)>) {
    for room in [1600, 2500, 3800] {
        let reads = job(room as u64);
        let lru = misses(Kind::Lru, room, &reads);
        for kind in [Kind::Pcc, Kind::Gain] {
            let own = misses(kind, room, &reads);
            assert!(
                100 * own <= percent * lru,
                "{kind:?} with room for {room}: {own} against {lru}"
            );
        }
    }
}

#[test]
fn a_loop_of_twice_the_room_keeps_most_of_the_room() {
    // Keeping all of the room through seven more passes would leave 56%.
    assert_against_lru(62, |room| {
        (0..16 * room).map(|step| (1, step % (2 * room))).collect()
    });
}

#[test]
fn one_call_site_that_scans_a_table_and_probes_an_index_keeps_the_index() {
    assert_against_lru(75, |room| {
        let mut random = fastrand::Rng::with_seed(2);
        let rows = (0..16 * room).map(|step| room + step % (2 * room));
        rows.flat_map(|row| [(1, row), (1, random.u64(..room / 2))])
            .collect()
    });
}

#[test]
fn a_working_set_that_drifts_misses_hardly_more_than_under_lru() {
    assert_against_lru(110, |room| {
        let mut random = fastrand::Rng::with_seed(3);
        (0..80 * room)
            .map(|step| (1, step / 8 + random.u64(..room / 2)))
            .collect()
    });
}
