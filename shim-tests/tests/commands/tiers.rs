//! The commands with no size set, where the page cache holds most of the data.

use pcc_shim_tests::{BLOCK, Cgroup, PASS, Probe, Sandbox, evict, resident_pages, run};
use serde_json::Value;

use crate::{json, pcc};

const MIB: u64 = 1 << 20;
const LIMIT: u64 = 32 * MIB;
const LARGE: u64 = 40 * MIB;

fn loop_in(cgroup: &Cgroup, sandbox: &Sandbox, passes: usize) {
    let probe = Probe::build_with("growth.c", &["-g", "-Wl,--build-id"]);
    let job = probe.scenario_with("read_in_order", &vec!["large"; passes]);
    run(&mut sandbox.preloaded(&cgroup.around(&job))).success();
}

/// After a loop that does not fit its limit.
fn steered() -> Option<(Sandbox, Cgroup)> {
    let cgroup = Cgroup::with_limit(LIMIT)?;
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE").write_bulk("large", LARGE);
    loop_in(&cgroup, &sandbox, 4);
    Some((sandbox, cgroup))
}

#[track_caller]
fn assert_says(sandbox: &Sandbox, words: &str, parts: &[&str]) {
    let text = pcc(sandbox, words).success().stdout;
    for part in parts {
        assert!(text.contains(part), "no `{part}` in pcc {words}:\n{text}");
    }
}

#[track_caller]
fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value}"))
}

#[test]
fn every_command_shows_a_steered_job() {
    let Some((sandbox, _cgroup)) = steered() else {
        return;
    };
    let report = &sandbox.take_reports().of_program("growth").0[0];
    let stats = &json(&sandbox, "stats --json --files")[0];
    let listed = &json(&sandbox, "list --json")[0];
    for field in ["job_disk_bytes", "job_hit_ratio", "saved_bytes"] {
        assert!(report[field].as_f64() > Some(0.0), "{report}");
        assert_eq!([&stats[field], &listed[field]], [&report[field]; 2]);
    }
    let (job, file) = (&stats["jobs"][0], &stats["files"][0]);
    assert_eq!(job["state"], "steering");
    assert_eq!(job["allowed_bytes"], LIMIT);
    let held = number(&job["page_cache_bytes"]);
    let resident = resident_pages(&sandbox.folder().join("large")) * BLOCK;
    assert!(held.abs_diff(resident) < LIMIT / 4, "{resident}: {stats}");
    assert!(number(&job["partitions"]["looping"]) > held / 2, "{job}");
    assert!(file["path"].as_str().unwrap().ends_with("/large"), "{file}");
    assert_eq!([&file["size"], &file["page_cache_bytes"]], [LARGE, held]);

    for words in ["stats", "top -i 0.01"] {
        let answer = ["cache default: 160 MiB read, ", " MiB saved\n", "steering"];
        assert_says(&sandbox, words, &answer);
    }
    let samples = [
        &format!(
            "pcc_saved_bytes{{cache=\"default\"}} {}\n",
            stats["saved_bytes"]
        ),
        &format!(
            "pcc_job_disk_bytes_total{{cache=\"default\"}} {}\n",
            stats["job_disk_bytes"]
        ),
        ",state=\"steering\"} 1\n",
    ];
    assert_says(&sandbox, "stats --prometheus", &samples);
    assert_says(&sandbox, "check", &["; 1 ledger\n"]);
    assert_says(&sandbox, "explain", &["  looping  ", "read_files"]);
    let site = &json(&sandbox, "explain --json")[0];
    assert_eq!(site["tiers"][0]["tier"], "page_cache");
    assert!(number(&site["page_cache_bytes"]) > held / 2, "{site}");

    assert_says(
        &sandbox,
        "evict --kernel large",
        &["of 1 file from the page cache\n"],
    );
    assert_eq!(sandbox.statistic("page_cache_bytes"), 0);
    assert_says(&sandbox, "check", &["sound"]);
}

#[test]
fn a_profile_carries_what_a_ledger_learned_to_a_job_that_has_none_yet() {
    let Some((sandbox, cgroup)) = steered() else {
        return;
    };
    pcc(&sandbox, "profile save p").success();
    let class_after_one_pass = |is_taught| {
        pcc(&sandbox, "drop").success();
        if is_taught {
            assert_says(&sandbox, "profile load p", &["loaded 1 signature\n"]);
        }
        evict(&sandbox.folder());
        loop_in(&cgroup, &sandbox, 1);
        let busiest = &json(&sandbox, "explain --json")[0]["tiers"][0];
        assert_eq!(busiest["tier"], "page_cache");
        busiest["class"].clone()
    };
    assert_eq!(
        [false, true].map(class_after_one_pass),
        ["sequential", "looping"]
    );
}

#[test]
fn warming_counts_both_tiers_and_evicting_spares_the_page_cache_unless_told() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let other = sandbox.folder().join("other");
    std::fs::read(&other).unwrap();
    let both = "is resident (100.0%): 256 KiB in the segment, 256 KiB in the page cache\n";
    assert_says(&sandbox, "warm data other", &[both]);
    assert_says(
        &sandbox,
        "evict data other",
        &["evicted 256 KiB of 1 file\n"],
    );
    assert_eq!(resident_pages(&other), PASS);

    pcc(&sandbox, "drop").success();
    std::fs::write(sandbox.folder().join("dirty"), [0; BLOCK as usize]).unwrap();
    let said = pcc(&sandbox, "evict --kernel .").success().stdout;
    assert_eq!(said, "dropped 260 KiB of 2 files from the page cache\n");
    assert_eq!(resident_pages(&other), 0);
    assert!(sandbox.segments().is_empty());
}
