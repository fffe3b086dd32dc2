//! What the live cache relies on, for jobs of the shapes that it meets.

use pcc_policy::*;

use crate::{Reader, config, signatures};

const SLOTS: u64 = 8192;
const RECOMMENDED: [Kind; 2] = [Kind::Pcc, Kind::Gain];
const LOOP_AWARE: [Kind; 5] = [Kind::Pcc, Kind::Gain, Kind::Ubm, Kind::Hybrid, Kind::Dear];

fn cache(kind: Kind) -> VecCache {
    VecCache::new(config(kind, SLOTS as u32))
}

/// Eight processes in turn read a file of twice the cache. Returns the percentage of hits; 43.7
/// is the most that a new cache allows.
fn eight_queries(cache: &mut VecCache, job: Reader) -> f64 {
    let query = |number| Reader {
        process: job.process * 100 + number,
        ..job
    };
    let hits: u64 = (0..8)
        .map(|number| query(number).read_all(cache, 0..2 * SLOTS))
        .sum();
    100.0 * hits as f64 / (16 * SLOTS) as f64
}

fn random_blocks(seed: u64, among: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..20 * SLOTS).map(move |_| random.u64(..among))
}

fn drifting_blocks() -> impl Iterator<Item = u64> {
    random_blocks(3, SLOTS / 4)
        .zip(0..)
        .map(|(block, step)| block + step / 8)
}

/// Checks every case before failing, since a change to a policy moves them all.
fn assert_all(failures: impl IntoIterator<Item = Option<String>>) {
    let failures: Vec<String> = failures.into_iter().flatten().collect();
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_loop_of_twice_the_cache_keeps_its_first_pass_also_under_read_ahead() {
    assert_eq!(
        eight_queries(&mut cache(Kind::Lru), Reader::numbered(1)),
        0.0
    );
    assert_all(LOOP_AWARE.into_iter().flat_map(|kind| {
        [(1, 43.0), (256, 41.5)].map(|(burst, least)| {
            let hits = eight_queries(
                &mut cache(kind).evicting_in_bursts(burst),
                Reader::numbered(1),
            );
            (hits < least).then(|| format!("{kind:?} in bursts of {burst}: {hits}%"))
        })
    }));
}

#[test]
fn a_loop_loses_at_most_one_pass_to_the_job_that_came_before() {
    type Job = fn(&mut VecCache, Reader) -> u64;
    let earlier_jobs: [(&str, Job); 5] = [
        ("a large loop", |cache, job| {
            eight_queries(cache, job) as u64
        }),
        ("a loop that fits", |cache, job| {
            job.read_all(cache, (0..20).flat_map(|_| 0..SLOTS))
        }),
        ("a scan", |cache, job| job.read_all(cache, 0..4 * SLOTS)),
        ("a drifting working set", |cache, job| {
            job.read_all(cache, drifting_blocks())
        }),
        ("random reads", |cache, job| {
            job.read_all(cache, random_blocks(1, 2 * SLOTS))
        }),
    ];
    assert_all(RECOMMENDED.into_iter().flat_map(|kind| {
        earlier_jobs.into_iter().flat_map(move |(name, earlier)| {
            // The same call site on other data is told from a longer loop only by waiting.
            [(2, if kind == Kind::Pcc { 43.0 } else { 40.0 }), (1, 36.0)].map(
                |(signature, least)| {
                    let cache = &mut cache(kind);
                    earlier(cache, Reader::numbered(1));
                    let hits = eight_queries(
                        cache,
                        Reader {
                            signature,
                            ..Reader::numbered(2)
                        },
                    );

                    (hits < least)
                        .then(|| format!("{kind:?} after {name}, signature {signature}: {hits}%"))
                },
            )
        })
    }));
}

#[test]
fn no_policy_keeps_a_finished_loop_for_good() {
    assert_all(LOOP_AWARE.map(|kind| {
        let cache = &mut cache(kind);
        eight_queries(cache, Reader::numbered(1));
        let hits = eight_queries(cache, Reader::numbered(2));
        (hits < 30.0).then(|| format!("{kind:?}: {hits}%"))
    }));
}

#[test]
fn a_small_job_soon_hits_in_a_cache_full_of_a_loop() {
    // `gain` keeps a new signature's blocks only once it has seen some come back.
    assert_all([(Kind::Pcc, 2), (Kind::Gain, 4)].map(|(kind, run)| {
        let cache = &mut cache(kind);
        eight_queries(cache, Reader::numbered(1));
        let mut compile = |process| -> u64 {
            let header = |file: u64| Reader {
                process,
                signature: 50 + file % 3,
                file: 100 + file,
            };
            (0..60).map(|file| header(file).read_all(cache, 0..4)).sum()
        };
        let hits = [2, 3, 4, 5].map(&mut compile);
        (hits[run - 1] < 228).then(|| format!("{kind:?}: {hits:?} of 240"))
    }));
}

#[test]
fn a_scan_does_not_push_a_loop_out_and_each_gets_its_class() {
    let (looper, scanner) = (
        Reader::numbered(1),
        Reader {
            process: 1,
            ..Reader::numbered(2)
        },
    );
    assert_all(RECOMMENDED.into_iter().flat_map(|kind| {
        [(1, SLOTS / 2), (1, 2 * SLOTS), (256, 2 * SLOTS)].map(|(burst, scanned)| {
            let cache = &mut cache(kind).evicting_in_bursts(burst);
            let hits = [0, 1, 2, 3, 4, 5].map(|round| {
                let hits = looper.read_all(cache, 0..SLOTS * 3 / 4);
                scanner.read_all(cache, round * scanned..(round + 1) * scanned);
                100 * hits / (SLOTS * 3 / 4)
            });
            let (looping, scanning) = (looper.info(cache), scanner.info(cache));
            assert_eq!(
                (looping.class, scanning.class),
                (Class::Looping, Class::Sequential),
                "{kind:?}"
            );
            assert_eq!(
                (looping.period, looping.references),
                (Some(SLOTS * 3 / 4 + scanned), SLOTS * 18 / 4)
            );
            assert_eq!(
                (looping.resident + scanning.resident) as usize,
                cache.resident()
            );

            hits[1..]
                .iter()
                .any(|&percent| percent < 95)
                .then(|| format!("{kind:?}, {scanned} in bursts of {burst}: {hits:?}"))
        })
    }));
}

#[test]
fn uniform_random_reads_hit_as_often_as_under_lru() {
    assert_all([2, 10].into_iter().flat_map(|times| {
        let hits = move |kind| {
            Reader::numbered(1).read_all(&mut cache(kind), random_blocks(7, times * SLOTS))
        };
        let lru = hits(Kind::Lru);
        RECOMMENDED.map(|kind| {
            (hits(kind) < lru - lru / 50).then(|| format!("{kind:?}: {} against {lru}", hits(kind)))
        })
    }));
}

#[test]
fn the_guard_saves_one_call_site_whose_working_set_drifts() {
    let misses = |kind, guard| {
        let params = Params {
            guard,
            ..Params::default()
        };
        let cache = &mut VecCache::new(Config {
            params,
            ..config(kind, SLOTS as u32)
        });
        20 * SLOTS - Reader::numbered(1).read_all(cache, drifting_blocks())
    };
    let lru = misses(Kind::Lru, 1);
    assert!(misses(Kind::Pcc, 0) > 3 * lru);
    assert_all(RECOMMENDED.map(|kind| {
        (misses(kind, 1) > lru + lru / 10)
            .then(|| format!("{kind:?}: {} against {lru}", misses(kind, 1)))
    }));
}

#[test]
fn a_loaded_profile_gives_a_first_run_more_hits() {
    // Untaught, the scan fills the cache, and the loop's first pass looks no better.
    let (scanner, looper) = (
        Reader::numbered(1),
        Reader {
            process: 1,
            ..Reader::numbered(2)
        },
    );
    let job = |cache: &mut VecCache| -> u64 {
        let round = |round| {
            scanner.read_all(cache, round * SLOTS..(round + 1) * SLOTS);
            looper.read_all(cache, 0..SLOTS / 2)
        };
        (0..4).map(round).sum()
    };
    assert_all([Kind::Pcc, Kind::Hybrid, Kind::Gain].map(|kind| {
        let (first, second) = (&mut cache(kind), &mut cache(kind));
        let untaught = job(first);
        for info in signatures(first) {
            second
                .policy()
                .unwrap()
                .teach(info.signature, &info.learned)
                .unwrap();
        }
        assert_eq!(looper.info(second).learned, looper.info(first).learned);
        assert_eq!(looper.info(second).class, Class::Looping);
        let taught = job(second);
        (taught <= untaught || taught < 3 * SLOTS / 2 * 95 / 100)
            .then(|| format!("{kind:?}: {taught} against {untaught}"))
    }));
}

#[test]
fn a_flood_of_signatures_and_files_leaves_room_to_learn_a_loop() {
    assert_all(RECOMMENDED.map(|kind| {
        let cache = &mut cache(kind);
        for number in 1000..30_000 {
            Reader::numbered(number).read_all(cache, 0..3);
        }
        let hits = eight_queries(cache, Reader::numbered(1));
        (hits < 36.0).then(|| format!("{kind:?}: {hits}%"))
    }));
}
