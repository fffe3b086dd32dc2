//! The live policies against `opt` and `lru` on the outside traces, with one set of parameters.

use std::path::{Path, PathBuf};

use crate::support::*;

/// Misses of `policy` over those of `opt` and of `lru`, at 10, 25, 50 and 75% of a trace's blocks.
struct Ratio {
    trace: PathBuf,
    policy: &'static str,
    to_opt: f64,
    to_lru: f64,
}

fn ratios(folder: &Path, ending: &str, expected_traces: usize) -> Vec<Ratio> {
    let entries = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let traces: Vec<_> = entries
        .filter(|path| path.to_string_lossy().ends_with(ending))
        .collect();
    assert_eq!(traces.len(), expected_traces);
    let mut ratios = Vec::new();
    for trace in traces {
        let mut sim = pcc("sim --policy opt,lru,pcc,gain --size 10%,25%,50%,75% --json");
        let misses = column(&json_lines(sim.arg(&trace), ""), "misses");
        assert_eq!(misses.len(), 16);
        for at_size in misses.chunks(4) {
            let [opt, lru, pcc, gain] = [0, 1, 2, 3].map(|at| at_size[at] as f64);
            ratios.extend(
                [("pcc", pcc), ("gain", gain)].map(|(policy, misses)| Ratio {
                    trace: trace.clone(),
                    policy,
                    to_opt: misses / opt,
                    to_lru: misses / lru,
                }),
            );
        }
    }
    ratios
}

fn assert_mean_to_opt(ratios: &[Ratio], policy: &str, limit: f64) {
    let own = ratios.iter().filter(|ratio| ratio.policy == policy);
    let logs: Vec<f64> = own.map(|ratio| ratio.to_opt.ln()).collect();
    let mean = (logs.iter().sum::<f64>() / logs.len() as f64).exp();
    assert!(
        (1.0..=limit).contains(&mean),
        "{policy} has {mean} times the misses of opt"
    );
}

fn assert_never_far_behind_lru(ratios: &[Ratio]) {
    for Ratio {
        trace,
        policy,
        to_lru,
        ..
    } in ratios
    {
        assert!(
            *to_lru <= 1.10,
            "{policy} has {to_lru} times the misses of lru on {trace:?}"
        );
    }
}

#[test]
fn pcc_and_gain_come_close_to_opt_on_the_signed_traces() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let ratios = ratios(&folder.join("signed"), ".csv.zst", 9);
    assert_mean_to_opt(&ratios, "pcc", 1.075);
    assert_mean_to_opt(&ratios, "gain", 1.05);
    assert_never_far_behind_lru(&ratios);
}

#[test]
fn pcc_and_gain_come_close_to_opt_without_signatures() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let ratios = ratios(&folder.join("public"), ".trace.gz", 13);
    assert_mean_to_opt(&ratios, "pcc", 1.10);
    assert_mean_to_opt(&ratios, "gain", 1.12);
    assert_never_far_behind_lru(&ratios);
}

#[test]
fn ubm_gets_half_as_many_hits_again_as_lru_on_multi1() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let mut sim = pcc("sim --policy lru,ubm --blocks 1400 --json");
    let hits = column(
        &json_lines(sim.arg(folder.join("public/multi1.trace.gz")), ""),
        "hits",
    );
    assert!(2 * hits[1] >= 3 * hits[0], "{hits:?}");
}

#[test]
fn without_its_guard_pcc_misses_many_times_as_often_as_lru_on_sprite() {
    let Some(folder) = shared_traces() else {
        return;
    };
    let mut sim = pcc("sim --policy lru,pcc --no-guard --size 25% --json");
    let misses = column(
        &json_lines(sim.arg(folder.join("public/sprite.trace.gz")), ""),
        "misses",
    );
    assert!(misses[1] > 5 * misses[0], "{misses:?}");
}
