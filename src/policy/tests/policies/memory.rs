//! The contract over lent memory: a budget, exact tracking, and no panic whatever the bytes.

use std::collections::BTreeSet;

use bytemuck::cast_slice_mut;
use fastrand::Rng;
use pcc_policy::*;

use crate::config;

struct Memory {
    config: Config,
    tables: Vec<u64>,
    records: Vec<u64>,
}

impl Memory {
    fn zeroed(config: Config) -> Memory {
        let records = vec![0; (config.slots as usize * config.record_bytes()).div_ceil(8)];
        Memory {
            config,
            tables: vec![0; config.table_bytes() / 8],
            records,
        }
    }

    fn policy(&mut self) -> Policy<'_> {
        Policy::open(
            &self.config,
            cast_slice_mut(&mut self.tables),
            cast_slice_mut(&mut self.records),
        )
        .unwrap()
    }

    /// Makes one random call, and checks a victim against `tracked` if `is_intact`.
    fn step(
        &mut self,
        random: &mut Rng,
        tracked: &mut BTreeSet<Slot>,
        is_intact: bool,
    ) -> Result<(), Damaged> {
        let slot = Slot(random.u32(..self.config.slots));
        let mut policy = self.policy();
        match random.u32(..100) {
            0..70 => {
                let reference = Reference {
                    file: FileId(random.u64(..2)),
                    block: BlockNo(if random.bool() {
                        slot.0.into()
                    } else {
                        extreme(random)
                    }),
                    signature: Signature(if random.u8(..8) > 0 {
                        random.u64(..3)
                    } else {
                        extreme(random)
                    }),
                    process: ProcessId(random.u32(..40).saturating_sub(20)),
                };
                policy.reference(slot, &reference)?;
                tracked.insert(slot);
            }
            70..92 => match policy.evict()? {
                Some(victim) => assert!(tracked.remove(&victim) || !is_intact),
                None => assert!(tracked.is_empty() || !is_intact),
            },
            92..99 => {
                policy.remove(slot)?;
                tracked.remove(&slot);
            }
            _ => {
                let learned = Learned {
                    seq_count: extreme(random),
                    loop_count: extreme(random),
                    period: extreme(random),
                };
                policy.teach(Signature(random.u64(..5)), &learned)?;
            }
        }
        Ok(())
    }
}

/// Mostly the values at which arithmetic breaks.
fn extreme(random: &mut Rng) -> u64 {
    let any = random.u64(..) >> random.u32(..64);
    random
        .choice([
            0,
            1,
            2,
            u32::MAX.into(),
            u64::MAX,
            u64::MAX - 1,
            any,
            any,
            any,
        ])
        .unwrap()
}

fn random_config(kind: Kind, random: &mut Rng) -> Config {
    let mut config = config(kind, random.choice([1, 2, 7, 64, 300]).unwrap());
    for value in bytemuck::cast_mut::<Params, [u32; 6]>(&mut config.params) {
        if random.u8(..3) == 0 {
            *value = extreme(random) as u32;
        }
    }
    config
}

#[test]
fn bookkeeping_takes_at_most_12_bytes_for_each_kib_cached() {
    let sizes = [
        0,
        1,
        100,
        511,
        512,
        1000,
        1024,
        1025,
        2000,
        10_000,
        65_536,
        1 << 20,
        1 << 26,
        u32::MAX,
    ];
    for (kind, slots) in Kind::ALL
        .into_iter()
        .flat_map(|kind| sizes.map(|slots| (kind, slots)))
    {
        for block_size in [4096, 8192, 1 << 20] {
            for params in [
                Params::default(),
                bytemuck::cast([0u32; 6]),
                bytemuck::cast([u32::MAX; 6]),
            ] {
                let config = Config {
                    kind,
                    slots,
                    block_size,
                    params,
                };
                let budget = (slots as usize * block_size as usize).max(4 << 20) * 12 / 1024;
                let used = slots as usize * config.record_bytes() + config.table_bytes();
                assert!(used <= budget, "{config:?} takes {used} of {budget}");
                assert_eq!(
                    (config.record_bytes() % 4, config.table_bytes() % 8),
                    (0, 0)
                );
            }
        }
    }
}

#[test]
fn names_and_codes_lead_back_to_their_kind() {
    assert_eq!(
        Kind::ALL.map(Kind::name),
        ["pcc", "ubm", "dear", "hybrid", "gain", "lru"]
    );
    assert_eq!(Kind::ALL.map(Kind::code), [1, 2, 3, 4, 5, 6]);
    for kind in Kind::ALL {
        assert_eq!(
            (Kind::from_name(kind.name()), Kind::from_code(kind.code())),
            (Some(kind), Some(kind))
        );
    }
    assert_eq!((Kind::from_name("opt"), Kind::from_code(0)), (None, None));
}

#[test]
fn a_policy_tracks_exactly_the_slots_that_it_was_given() {
    for (kind, seed) in Kind::ALL
        .into_iter()
        .flat_map(|kind| (0..40).map(move |seed| (kind, seed)))
    {
        let (random, tracked) = (&mut Rng::with_seed(seed), &mut BTreeSet::new());
        let mut memory = Memory::zeroed(random_config(kind, random));
        for _ in 0..20 {
            (0..200).for_each(|_| memory.step(random, tracked, true).unwrap());
            let policy = memory.policy();
            assert_eq!(
                policy.validate(),
                Ok(tracked.len() as u32),
                "{kind:?}, seed {seed}"
            );
            assert_eq!(
                policy.partition_sizes().iter().sum::<u32>(),
                tracked.len() as u32
            );
        }
        while let Some(victim) = memory.policy().evict().unwrap() {
            assert!(tracked.remove(&victim));
        }
        assert!(tracked.is_empty(), "{kind:?}, seed {seed}");
    }
}

#[test]
fn damaged_memory_gives_errors_and_never_a_panic_or_a_hang() {
    for kind in Kind::ALL {
        let mut noticed = 0;
        for seed in 0..1500 {
            let (random, tracked) = (&mut Rng::with_seed(seed), &mut BTreeSet::new());
            let mut memory = Memory::zeroed(random_config(kind, random));
            (0..300).for_each(|_| memory.step(random, tracked, true).unwrap());
            let one_in = random.choice([1, 3, 30, 300]).unwrap();
            let lent = if seed % 2 == 0 {
                &mut memory.tables
            } else {
                &mut memory.records
            };
            for word in cast_slice_mut::<u64, u32>(lent) {
                if random.u32(..one_in) == 0 {
                    *word = extreme(random) as u32;
                }
            }
            // A host stops at the first error; going on reaches more states.
            noticed += (0..300)
                .filter(|_| memory.step(random, tracked, false).is_err())
                .count();
            let policy = memory.policy();
            noticed += usize::from(policy.validate().is_err());
            policy.partition_sizes();
            policy.signatures(&mut |_| ());
        }
        assert!(noticed > 0, "{kind:?} noticed no damage");
    }
}

#[test]
fn short_tables_and_slots_past_the_records_are_errors() {
    for kind in Kind::ALL {
        let mut memory = Memory::zeroed(config(kind, 10));
        assert!(
            Policy::open(
                &memory.config,
                cast_slice_mut(&mut memory.tables[1..]),
                &mut []
            )
            .is_err()
        );
        assert!(
            memory
                .policy()
                .reference(Slot(10), &Reference::default())
                .is_err()
        );
        assert_eq!(memory.policy().remove(Slot(u32::MAX)), Ok(()));
    }
}

#[test]
fn a_policy_opens_before_any_slot_is_handed_out() {
    for kind in Kind::ALL {
        let mut memory = Memory::zeroed(config(kind, 10));
        let mut policy =
            Policy::open(&memory.config, cast_slice_mut(&mut memory.tables), &mut []).unwrap();
        assert_eq!((policy.evict(), policy.validate()), (Ok(None), Ok(0)));
    }
}
