//! Nanoseconds that each policy takes for a hit, and for a miss with its eviction, in caches of
//! 256 MiB and 2.5 GiB of 4K blocks. The host's index is left out of the time.
//!
//! `cargo bench -p pcc-policy --bench cost [-- POLICY...]`

use std::hint::black_box;

use bytemuck::cast_slice_mut;
use pcc_policy::*;
use rustix::time::{ClockId, clock_gettime};

const SIZES: [u32; 2] = [65_536, 655_360];
const ROUNDS: usize = 3;
/// References for each opening of the policy, as in the live cache.
const BATCH: usize = 256;

struct Lent {
    config: Config,
    tables: Vec<u64>,
    records: Vec<u64>,
}

impl Lent {
    fn new(kind: Kind, slots: u32) -> Lent {
        let config = Config {
            kind,
            slots,
            block_size: 4096,
            params: Params::default(),
        };
        let records = vec![0; slots as usize * config.record_bytes() / 8];
        Lent {
            config,
            tables: vec![0; config.table_bytes() / 8],
            records,
        }
    }

    fn open(&mut self) -> Policy<'_> {
        Policy::open(
            black_box(&self.config),
            cast_slice_mut(&mut self.tables),
            cast_slice_mut(&mut self.records),
        )
        .unwrap()
    }
}

/// This thread's, so that other work on the machine matters less.
fn cpu_nanoseconds() -> i64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

struct Step {
    block: u32,
    slot: Slot,
    evicts: bool,
}

fn reference(block: u32) -> Reference {
    let signature = Signature((block / 4096 % 8).into());
    Reference {
        block: BlockNo(block.into()),
        signature,
        ..Reference::default()
    }
}

/// Runs the blocks through a cache once, so that the timed runs need no index.
fn rehearse(kind: Kind, slots: u32, blocks: &[u32]) -> Vec<Step> {
    let mut lent = Lent::new(kind, slots);
    let mut policy = lent.open();
    let (mut slot_of, mut block_in) = (vec![None; 2 * slots as usize], Vec::new());
    let step = |&block: &u32| {
        let evicts = slot_of[block as usize].is_none() && block_in.len() == slots as usize;
        let slot = match slot_of[block as usize] {
            Some(slot) => slot,
            None if evicts => {
                let victim = policy.evict().unwrap().unwrap();
                slot_of[std::mem::replace(&mut block_in[victim.0 as usize], block) as usize] = None;
                victim
            }
            None => {
                block_in.push(block);
                Slot(block_in.len() as u32 - 1)
            }
        };
        slot_of[block as usize] = Some(slot);
        policy.reference(slot, &reference(block)).unwrap();
        Step {
            block,
            slot,
            evicts,
        }
    };
    blocks.iter().map(step).collect()
}

/// Nanoseconds over the second half of the steps: for each miss, or for each hit if none miss.
fn replay(kind: Kind, slots: u32, steps: &[Step]) -> f64 {
    let mut lent = Lent::new(kind, slots);
    let mut run = |steps: &[Step]| {
        for batch in steps.chunks(BATCH) {
            let mut policy = lent.open();
            for step in batch {
                if step.evicts {
                    assert_eq!(policy.evict(), Ok(Some(step.slot)));
                }
                black_box(policy.reference(step.slot, &reference(step.block))).unwrap();
            }
        }
    };
    let (warming, timed) = steps.split_at(steps.len() / 2);
    run(warming);
    let start = cpu_nanoseconds();
    run(timed);
    let elapsed = (cpu_nanoseconds() - start) as f64;
    let misses = timed.iter().filter(|step| step.evicts).count();
    elapsed / if misses > 0 { misses } else { timed.len() } as f64
}

fn main() {
    println!(
        "ns, as the best and worst of {ROUNDS} alternating rounds. A miss's time includes the hits between misses."
    );
    println!(
        "{:8}{:16}{:>14}{:>14}{:>7}",
        "policy", "case", "256 MiB", "2.5 GiB", "ratio"
    );
    let named: Vec<Kind> = std::env::args()
        .filter_map(|name| Kind::from_name(&name))
        .collect();
    for kind in Kind::ALL
        .into_iter()
        .filter(|kind| named.is_empty() || named.contains(kind))
    {
        for (case, caches, is_random) in [
            ("hit, loop", 1, false),
            ("hit, random", 1, true),
            ("miss, loop", 2, false),
            ("miss, random", 2, true),
        ] {
            let steps = SIZES.map(|slots| {
                let mut random = fastrand::Rng::with_seed(1);
                let block = |step| {
                    if is_random {
                        random.u32(..caches * slots)
                    } else {
                        step % (caches * slots)
                    }
                };
                rehearse(kind, slots, &(0..6 * slots).map(block).collect::<Vec<_>>())
            });
            let rounds =
                [(); ROUNDS].map(|()| [0, 1].map(|size| replay(kind, SIZES[size], &steps[size])));
            let [small, large] = [0, 1].map(|size| {
                let mut times = rounds.map(|round| round[size]);
                times.sort_by(f64::total_cmp);
                (
                    times[0],
                    format!("{:.0}-{:.0}", times[0], times[ROUNDS - 1]),
                )
            });
            println!(
                "{:8}{case:16}{:>14}{:>14}{:>7.2}",
                kind.name(),
                small.1,
                large.1,
                large.0 / small.0
            );
        }
    }
}
