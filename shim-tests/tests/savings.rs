//! What the report says was read and saved, against the same job without pcc.

use pcc_shim_tests::{Cgroup, Probe, Reports, Sandbox, announce, evict, run};

const MIB: u64 = 1 << 20;
const LIMIT: u64 = 48 * MIB;

/// Runs a scenario on the cold file `large` both ways. Returns the share of the bare run's disk bytes
/// that pcc really saved, after holding the report to it.
fn true_saving(size: Option<&str>, file_mib: u64, name: &str, arguments: &[&str]) -> Option<f64> {
    let mut sandbox = Sandbox::new();
    sandbox
        .unset("PCC_SIZE")
        .write_bulk("large", file_mib * MIB);
    size.map(|size| sandbox.set("PCC_SIZE", size));
    let job = Probe::build("growth").scenario_with(name, arguments);
    let disk_bytes = |is_preloaded| {
        let cgroup = Cgroup::with_limit(LIMIT)?;
        evict(&sandbox.folder());
        let mut command = match is_preloaded {
            true => sandbox.preloaded(&cgroup.around(&job)),
            false => sandbox.outsider(&cgroup.around(&job)),
        };
        Some(
            run(&mut command)
                .success()
                .stdout
                .trim()
                .parse::<f64>()
                .unwrap(),
        )
    };
    let (bare, with) = (disk_bytes(false)?, disk_bytes(true)?);
    let reports = sandbox.take_reports().of_program("growth");
    let [read, disk, ratio, saved] = ["bytes", "job_disk_bytes", "job_hit_ratio", "saved_bytes"]
        .map(|field| reports.0[0][field].as_f64().expect(field));
    let [bare_mib, with_mib, saved_mib] = [bare, with, saved].map(|bytes| bytes / MIB as f64);
    announce(&format!(
        "{name} of {file_mib} MiB, size {}: {bare_mib:.0} MiB from disk bare, {with_mib:.0} with \
         pcc, which reports {saved_mib:.0} saved",
        size.unwrap_or("not set")
    ));
    assert!((disk - with).abs() < MIB as f64, "{with}: {reports}");
    assert!(
        (ratio - (1.0 - disk / read).max(0.0)).abs() < 1e-9,
        "{reports}"
    );
    assert!((saved - (bare - with)).abs() <= 0.15 * bare, "{reports}");
    Some((bare - with) / bare)
}

#[test]
fn a_loop_that_fits_saves_nothing() {
    if let Some(saving) = true_saving(None, 24, "read_in_order", &["large"; 5]) {
        assert!(saving.abs() < 0.05, "{saving}");
    }
}

#[test]
fn a_loop_that_does_not_fit_saves_what_the_report_says_at_any_size() {
    for size in [None, Some("0"), Some("16M")] {
        if let Some(saving) = true_saving(size, 64, "read_in_order", &["large"; 5]) {
            assert!(saving > 0.25, "{size:?}: {saving}");
        }
    }
}

#[test]
fn random_reads_are_not_said_to_gain() {
    true_saving(None, 64, "read_at_random", &["large", "40000"]);
}

#[test]
fn a_segment_that_works_alone_and_replaces_blocks_claims_no_saving() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SPILL", "off").set("PCC_SIZE", "4M");
    sandbox.write_bulk("large", 8 * MIB);
    let saved = |file| {
        run(&mut sandbox.preloaded(&["cksum", file, file])).success();
        let Reports(lines) = sandbox.take_reports();
        assert!(lines[0]["job_disk_bytes"].as_u64() > Some(0));
        lines[0]["saved_bytes"].as_i64()
    };
    assert_eq!([saved("data"), saved("large")], [Some(0), None]);
}
