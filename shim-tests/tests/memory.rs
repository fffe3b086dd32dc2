//! The cache gives way to a job that needs the memory, and shares with the page cache what is idle.

use std::os::unix::process::ExitStatusExt;

use pcc_shim_tests::{BLOCK, Cgroup, Probe, Reports, Sandbox, evict, pattern, run};

const LIMIT_MIB: u64 = 256;
const MIB: u64 = 1 << 20;

/// Runs a command in the cgroup, and requires the output of a plain run.
fn compare_in(cgroup: &Cgroup, sandbox: &Sandbox, command: &[String]) -> Reports {
    let plain = run(&mut sandbox.plain(command)).success();
    run(&mut sandbox.preloaded(&cgroup.around(command))).assert_same_as(&plain);
    sandbox.take_reports()
}

fn passes_over(file: &str, passes: usize) -> Vec<String> {
    [vec!["cksum".into()], vec![file.into(); passes]].concat()
}

#[test]
fn a_job_that_reads_as_it_grows_to_90_percent_of_its_limit_is_not_killed() {
    let Some(cgroup) = Cgroup::with_limit(LIMIT_MIB << 20) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let large = sandbox.folder().join("large");
    std::fs::write(&large, pattern(0, (LIMIT_MIB / 3) << 20)).unwrap();
    evict(&large);
    let probe = Probe::build("growth");
    let in_cgroup = |scenario: Vec<_>| run(&mut sandbox.preloaded(&cgroup.around(&scenario)));
    let grow = |file, reads| {
        in_cgroup(probe.scenario("fill_the_cache")).success();
        // The default is a quarter of the limit.
        assert!(sandbox.statistic("memory_bytes") > (LIMIT_MIB / 5) << 20);
        let size = (LIMIT_MIB * 9 / 10).to_string();
        in_cgroup(probe.scenario_with("grow", &[&size, file, reads]))
    };
    for (file, reads) in [("data", "1"), ("large", "64")] {
        grow(file, reads).success();
        sandbox.take_reports().assert_hits(1);
        sandbox.assert_sound();
        run(&mut sandbox.pcc(&["drop"])).success();
    }
    // Only a read gives the cache a chance to shrink, so this shows that it was in the way.
    assert_eq!(grow("data", "0").status.signal(), Some(libc::SIGKILL));
}

#[test]
fn a_loop_that_fits_in_both_caches_together_is_read_from_disk_once() {
    let Some(cgroup) = Cgroup::with_limit(64 * MIB) else {
        return;
    };
    let disk_mib = |spill| {
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_SIZE", "32M")
            .set("PCC_SPILL", spill)
            .write("large", &pattern(0, 48 * MIB));
        let reports = compare_in(&cgroup, &sandbox, &passes_over("large", 4));
        reports.assert_hits(3 * 24 * MIB / BLOCK);
        let spilled = reports
            .0
            .iter()
            .any(|report| report["buffered"]["spill"].is_u64());
        assert_eq!(spilled, spill == "on");
        sandbox.assert_sound();
        reports.total("disk_bytes") / MIB
    };
    let (with, without) = (disk_mib("on"), disk_mib("off"));
    assert!(
        (47..60).contains(&with) && without >= 96,
        "{with} {without}"
    );
}

#[test]
fn a_long_read_with_few_absent_blocks_is_not_spilled_to_the_kernel() {
    let Some(cgroup) = Cgroup::with_limit(64 * MIB) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox.write("large", &pattern(0, 24 * MIB));
    let dd = |operands| {
        let words = format!("dd if=large status=none {operands}");
        compare_in(
            &cgroup,
            &sandbox,
            &words.split(' ').map(String::from).collect::<Vec<_>>(),
        )
    };
    let filling = dd("of=/dev/null bs=4k skip=1");
    assert!(filling.total("bypassed/resident") > 0, "{filling}");
    let long = dd("bs=8M count=1");
    long.assert_hits(6 * MIB / BLOCK);
    assert_eq!(long.total("bypassed"), 0, "{long}");
}

#[test]
fn a_cache_that_is_full_of_old_blocks_takes_a_loop_that_the_page_cache_cannot_hold() {
    let Some(cgroup) = Cgroup::with_limit(48 * MIB) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox
        .write("old", &pattern(0, 24 * MIB))
        .write("large", &pattern(1, 64 * MIB));
    compare_in(&cgroup, &sandbox, &passes_over("old", 1));
    compare_in(&cgroup, &sandbox, &passes_over("large", 8)).assert_hits(2 * 12 * MIB / BLOCK);
}

#[test]
fn the_cache_gives_its_memory_to_mapped_pages_that_keep_being_read_again() {
    let Some(cgroup) = Cgroup::with_limit(64 * MIB).filter(Cgroup::counts_refaults) else {
        return;
    };
    let mut sandbox = Sandbox::new();
    sandbox
        .set("PCC_SIZE", "32M")
        .write("large", &pattern(0, 32 * MIB))
        .write("mapped", &pattern(1, 52 * MIB));
    let probe = Probe::build("growth");
    compare_in(&cgroup, &sandbox, &probe.scenario("fill_the_cache"));
    assert!(sandbox.statistic("memory_bytes") > 30 * MIB);
    compare_in(&cgroup, &sandbox, &probe.scenario("walk_a_mapping")).assert_hits(1);
    let kept = sandbox.statistic("memory_bytes");
    assert!(kept < 20 * MIB, "{kept}");
    sandbox.assert_sound();
}
