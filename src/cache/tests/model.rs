//! Explores interleavings of the real hit, fill, evict and write code with shuttle, which may switch
//! threads at every access to the segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};

use super::*;
use crate::interleaving::IN_MODEL;
use crate::tables::blocks::slots::Slots;

const FILES: u64 = 2;
/// The fewest that one request can bridge.
const BLOCKS: u32 = 3;

#[derive(Default)]
struct Block {
    on_disk: AtomicU32,
    /// The latest version whose write has returned.
    promised: AtomicU32,
}

#[derive(Default)]
struct World {
    blocks: [[Block; BLOCKS as usize]; FILES as usize],
    hits: Arc<AtomicUsize>,
}

impl World {
    fn pick(&self) -> (u64, u32, &Block) {
        let (inode, block) = (
            thread_rng().gen_range(0..FILES),
            thread_rng().gen_range(0..BLOCKS),
        );
        (inode, block, &self.blocks[inode as usize][block as usize])
    }

    fn on_disk(&self, inode: u64, block: u32) -> u64 {
        content(
            inode,
            block,
            self.blocks[inode as usize][block as usize]
                .on_disk
                .load(SeqCst),
        )
    }

    fn read(&self, process: &Process) {
        let (inode, block, _) = self.pick();
        for _ in 0..2 {
            let promised = self.blocks[inode as usize]
                .each_ref()
                .map(|block| block.promised.load(SeqCst));
            let copied = process.copy_some(inode, block, BLOCKS - block);
            for (block, &(hit, [first, last])) in (block..).zip(&copied) {
                assert_eq!(first, last, "a torn block");
                let oldest = content(inode, block, promised[block as usize]);
                assert!(
                    (oldest..=self.on_disk(inode, block)).contains(&first),
                    "a stale or foreign block"
                );
                self.hits.fetch_add(1, SeqCst);
                process.reference(hit, inode, block);
            }
            if !copied.is_empty() {
                return;
            }
            // Five slots for six blocks, so that fills evict.
            let growth = 5u32.saturating_sub(Slots::of(process.cache.segment()).backed());
            let span = span(block, thread_rng().gen_range(1..=BLOCKS - block), 1);
            if let Ok(run) = process.reserve_span(inode, span, growth) {
                process.complete(run, |block| self.on_disk(inode, block));
            }
        }
    }

    fn write(&self, process: &Process) {
        let (inode, block, versions) = self.pick();
        let bytes = u64::from(block) * BLOCK as u64..u64::from(block + 1) * BLOCK as u64;
        let look = || Some(stamp(inode));
        let writing = process
            .cache
            .begin_write(&stamp(inode), bytes.clone(), look)
            .unwrap();
        let version = versions.on_disk.fetch_add(1, SeqCst) + 1;
        writing.finish(bytes, look, |_, buffer| {
            buffer.copy_from_slice(&self.on_disk(inode, block).to_le_bytes().repeat(BLOCK / 8));
            true
        });
        versions.promised.fetch_max(version, SeqCst);
    }

    fn disturb(&self, process: &Process) {
        let (inode, block, _) = self.pick();
        match (thread_rng().gen_range(0..4), process.cache.lock()) {
            (0, Some(mut locked)) => _ = locked.forget(stamp(inode).key),
            (1, Some(mut locked)) => locked.overtake(process.handle(inode), block),
            (2, Some(mut locked)) => locked.discard_unused(process.handle(inode), 0..BLOCKS),
            (_, Some(mut locked)) => _ = locked.give_back(1),
            (_, None) => {}
        }
    }
}

fn explore(scheduler: impl Scheduler + 'static) {
    let hits = Arc::new(AtomicUsize::new(0));
    let counted = hits.clone();
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    config.failure_persistence = shuttle::FailurePersistence::None;
    let runs = shuttle::Runner::new(scheduler, config).run(move || {
        let segment = Segment::new(256 << 10, Kind::Lru);
        let world = Arc::new(World {
            hits: counted.clone(),
            ..World::default()
        });
        let processes = [(); 3].map(|()| Arc::new(segment.process()));
        IN_MODEL.set(true);
        let threads = processes.clone().map(|process| {
            let world = world.clone();
            shuttle::thread::spawn(move || {
                for _ in 0..8 {
                    match thread_rng().gen_range(0..10) {
                        0..6 => world.read(&process),
                        6..9 => world.write(&process),
                        _ => world.disturb(&process),
                    }
                }
            })
        });
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        IN_MODEL.set(false);
        assert_eq!(processes[0].check().filling_slots, 0);
    });
    assert!(hits.load(SeqCst) > 4 * runs, "the model hardly hits");
}

#[test]
fn no_random_interleaving_gives_a_torn_stale_or_foreign_block() {
    explore(RandomScheduler::new_from_seed(1, 1000));
}

#[test]
fn no_long_preemption_gives_a_torn_stale_or_foreign_block() {
    explore(PctScheduler::new_from_seed(1, 12, 3000));
}
