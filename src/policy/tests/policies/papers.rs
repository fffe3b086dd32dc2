//! The papers' examples and rules, rebuilt from their prose.

use pcc_policy::Class::{Looping, Other, Sequential};
use pcc_policy::*;

use crate::{Reader, config};

/// Threshold 3, no sampling and no guard, as in the PCC paper's Figure 5.
fn as_in_the_figures(kind: Kind, slots: u32) -> VecCache {
    let params = Params {
        guard: 0,
        threshold: 3,
        sampling_period: 1,
        ..Params::default()
    };
    VecCache::new(Config {
        params,
        ..config(kind, slots)
    })
}

fn site(number: u32) -> Reader {
    Reader {
        process: 1,
        ..Reader::numbered(number)
    }
}

#[test]
fn pcc_classifies_the_three_call_sites_of_its_figure_5() {
    let cache = &mut as_in_the_figures(Kind::Pcc, 100);
    let (pc1, pc2, pc3) = (site(1), site(2), Reader { file: 1, ..site(3) });
    let first_sight = [Other, Other, Other, Sequential, Sequential, Sequential];
    assert_eq!(pc1.classes(cache, 0..6), first_sight);
    assert_eq!(pc1.classes(cache, 0..6).last(), Some(&Looping));
    assert_eq!(pc1.classes(cache, 0..6), [Looping; 6]);
    assert_eq!(pc1.info(cache).period, Some(6));
    assert_eq!(pc2.classes(cache, 0..6), first_sight);
    assert_eq!(pc3.classes(cache, 0..6), first_sight);
    assert_eq!(
        [pc1, pc2, pc3].map(|pc| pc.info(cache).class),
        [Looping, Sequential, Sequential]
    );
}

#[test]
fn pcc_knows_a_new_file_of_a_looping_call_site_from_its_first_block() {
    let cache = &mut VecCache::new(config(Kind::Pcc, 4096));
    site(1).read_all(cache, (0..4).flat_map(|_| 0..1000));
    assert_eq!(Reader { file: 9, ..site(1) }.read(cache, 0).class, Looping);
}

#[test]
fn ubm_finds_two_loops_and_a_scan_as_in_its_figure_4() {
    let cache = &mut as_in_the_figures(Kind::Ubm, 1000);
    assert_eq!(
        site(1).classes(cache, 0..4),
        [Other, Other, Sequential, Sequential]
    );
    for round in 0..4 {
        site(1).read_all(cache, 0..20);
        site(2).read_all(cache, 0..10);
        site(3).read_all(cache, round * 40..round * 40 + 10);
        site(2).read_all(cache, 0..10);
        site(3).read_all(cache, round * 40 + 10..round * 40 + 40);
    }
    assert_eq!(
        site(1).classes(cache, 0..4),
        [Other, Other, Looping, Looping]
    );
    assert_eq!(
        site(2).classes(cache, 0..4),
        [Other, Other, Looping, Looping]
    );
    assert_eq!(site(3).classes(cache, 160..164), [Sequential; 4]);
    assert_eq!(
        [7, 3, 5].map(|block| site(4).read(cache, block).class),
        [Other; 3]
    );
}

#[test]
fn the_scan_goes_first_and_then_the_loop_with_the_longer_period() {
    for kind in [Kind::Ubm, Kind::Pcc, Kind::Hybrid] {
        let cache = &mut as_in_the_figures(kind, 300);
        let mut hits = (0, 0);
        for round in 0..10 {
            let short = site(1).read_all(cache, 0..200);
            let long = site(2).read_all(cache, 0..200);
            hits = (short + site(1).read_all(cache, 0..200), long);
            site(3).read_all(cache, round * 200..round * 200 + 200);
        }
        assert!(
            hits.0 >= 390 && (80..=100).contains(&hits.1),
            "{kind:?}: {hits:?}"
        );
    }
}

#[test]
fn marginal_gain_gives_memory_to_random_reads_only_while_they_gain_more_than_the_loop() {
    let size_of_other = |blocks: u64| {
        let (cache, mut random) = (
            &mut VecCache::new(config(Kind::Ubm, 1000)),
            fastrand::Rng::with_seed(1),
        );
        for block in (0..30).flat_map(|_| 0..2000) {
            site(1).read(cache, block);
            site(2).read(cache, 2 * random.u64(..blocks));
        }
        cache.policy().unwrap().partition_sizes()[2]
    };
    assert!(
        (450..=520).contains(&size_of_other(500)),
        "{}",
        size_of_other(500)
    );
    assert!(size_of_other(50_000) < 100, "{}", size_of_other(50_000));
}

#[test]
fn hybrid_is_looping_if_either_detector_says_so_and_sequential_if_both_do() {
    let cache = &mut as_in_the_figures(Kind::Hybrid, 1000);
    assert_eq!(
        site(1).classes(cache, 0..5),
        [Other, Other, Other, Sequential, Sequential]
    );
    // A new signature on a known sequence.
    assert_eq!(
        Reader { file: 1, ..site(2) }.classes(cache, 0..3),
        [Other, Other, Looping]
    );
    // A signature that is sequential, and then looping, on blocks that form no sequence.
    site(3).read_all(cache, [0, 10, 20, 30]);
    assert_eq!(site(3).read(cache, 40).class, Other);
    site(3).read_all(cache, [0, 10, 20, 30, 40].repeat(2));
    assert_eq!(site(3).read(cache, 0).class, Looping);
}

#[test]
fn dear_sees_a_sequence_early_and_a_loop_once_it_repeats() {
    let cache = &mut VecCache::new(config(Kind::Dear, 1000));
    let first_pass = site(1).classes(cache, 0..2000);
    assert_eq!(
        (first_pass[10], first_pass[30], first_pass[1999]),
        (Other, Sequential, Sequential)
    );
    assert_eq!(site(1).classes(cache, 0..2000)[500..], [Looping; 1500]);
    assert!(site(1).read_all(cache, 0..2000) >= 990);
}

#[test]
fn dear_takes_from_a_sequential_process_first() {
    let cache = &mut VecCache::new(config(Kind::Dear, 1000));
    let mut hits = 0;
    for step in 0..10_000 {
        hits += u64::from(Reader::numbered(1).read(cache, step % 800).hit);
        Reader::numbered(2).read(cache, step);
    }
    assert!(hits >= 8500, "{hits}");
}

#[test]
fn dear_beats_lru_on_skewed_independent_references() {
    let [dear, lru] = [Kind::Dear, Kind::Lru].map(|kind| {
        let params = Params {
            dear_period: 2000,
            dear_sublists: 3,
            ..Params::default()
        };
        let cache = &mut VecCache::new(Config {
            params,
            block_size: 65_536,
            ..config(kind, 500)
        });
        let mut random = fastrand::Rng::with_seed(2);
        site(1).read_all(
            cache,
            (0..100_000).map(|_| 20_000f64.powf(random.f64()) as u64),
        )
    });
    assert!(dear > lru + lru / 50, "{dear} against {lru}");
}
