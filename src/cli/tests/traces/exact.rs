//! Hit counts that must be exact.

use crate::support::*;
use crate::textbook;

#[test]
fn lru_arc_and_opt_give_the_counts_of_libcachesim() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let table = std::fs::read_to_string(folder.join("peer_hits.csv")).unwrap();
    let rows: Vec<Vec<_>> = table
        .lines()
        .map(|line| line.split(',').collect())
        .collect();
    assert_eq!(
        rows[0][..6],
        ["trace", "references", "blocks", "lru", "arc", "opt"]
    );
    assert!(rows.len() > 80);
    for rows in rows[1..].chunk_by(|a, b| a[0] == b[0]) {
        let sizes = rows.iter().map(|row| row[2]).collect::<Vec<_>>().join(",");
        let mut sim = pcc(&format!("sim --policy lru,arc,opt --json --blocks {sizes}"));
        let lines = json_lines(sim.arg(folder.join(rows[0][0])), "");
        let expected: Vec<u64> = rows
            .iter()
            .flat_map(|row| &row[3..6])
            .map(|hits| hits.parse().unwrap())
            .collect();
        assert_eq!(column(&lines, "hits"), expected, "{}", rows[0][0]);
        assert_eq!(lines[0]["references"].to_string(), rows[0][1]);
    }
}

#[test]
fn both_forms_of_the_cloudphysics_trace_give_the_same_counts() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let [csv, binary] = ["csv.gz", "oracleGeneral.bin.zst"].map(|ending| {
        let trace = folder.join(format!("public/cloudPhysicsIO.{ending}"));
        let lines = json_lines(
            pcc("sim --policy lru,opt --size 100% --blocks 500 --json").arg(trace),
            "",
        );
        assert_eq!(
            (lines[2]["references"].as_u64(), lines[2]["blocks"].as_u64()),
            (Some(113_872), Some(48_974))
        );
        column(&lines, "hits")
    });
    assert_eq!(csv, binary);
}

/// Stretches of loops, scans and skewed picks over 200 blocks.
fn generated(seed: u64) -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut trace = Vec::new();
    while trace.len() < 2000 {
        let (first, span) = (random.u64(..100), random.u64(1..100));
        if random.bool() {
            trace.extend((0..random.u64(span..4 * span)).map(|step| first + step % span));
        } else {
            trace.extend((0..150).map(|_| first + random.u64(..span).min(random.u64(..span))));
        }
    }
    trace
}

#[test]
fn baselines_agree_with_their_textbook_form_on_generated_traces() {
    let models = [
        textbook::lru,
        textbook::mru,
        textbook::lfu,
        textbook::arc,
        textbook::lirs,
        textbook::opt,
    ];
    for seed in 0..10 {
        let trace = generated(seed);
        let mut sim = pcc("sim --policy lru,mru,lfu,arc,lirs,opt --blocks 1,16,45,120,500 --json");
        let found = column(&json_lines(&mut sim, block_list(trace.clone())), "hits");
        let expected = [1, 16, 45, 120, 500].map(|size| models.map(|model| model(&trace, size)));
        assert_eq!(found, expected.concat(), "seed {seed}");
    }
}

#[test]
fn no_policy_beats_opt_or_loses_a_block_that_fits() {
    for seed in 10..15 {
        for size in [1, 2, 3, 50, 200] {
            let mut sim = pcc(&format!("sim --policy all --blocks {size} --json"));
            let hits = column(&json_lines(&mut sim, block_list(generated(seed))), "hits");
            let opt = hits[hits.len() - 1];
            assert!(
                hits.iter()
                    .all(|&hits| hits == opt || (hits < opt && size < 200)),
                "{size}: {hits:?}"
            );
        }
    }
}

#[test]
fn two_q_keeps_through_a_scan_only_what_came_back_as_a_ghost() {
    // 1 leaves the trial queue and returns; 5 is used twice on trial, which earns nothing.
    let trace = [1, 2, 3, 4, 5, 5, 1]
        .into_iter()
        .chain(10..30)
        .chain([1, 5]);
    let lines = json_lines(
        &mut pcc("sim --policy 2q,lru --blocks 4 --json"),
        block_list(trace),
    );
    assert_eq!(column(&lines, "hits"), [2, 1]);
}
