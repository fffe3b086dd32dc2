//! With nothing set pcc pins too little to get a job killed. A segment of a chosen size gives way to a
//! job that needs the memory, and shares a loop with the page cache.

use std::os::unix::process::ExitStatusExt;

use pcc_shim_tests::{
    BLOCK, Cgroup, Outcome, Probe, Reports, Sandbox, evict, pattern, private_mounts, run, text_of,
};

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
    sandbox.set("PCC_SIZE", "25%");
    let large = sandbox.folder().join("large");
    std::fs::write(&large, pattern(0, (LIMIT_MIB / 3) << 20)).unwrap();
    evict(&large);
    sandbox.note_change();
    let probe = Probe::build("growth");
    let grow = |file, reads, spill| {
        let in_cgroup = |scenario: Vec<_>| {
            let mut command = sandbox.preloaded(&cgroup.around(&scenario));
            run(command.env("PCC_SPILL", spill))
        };
        in_cgroup(probe.scenario("fill_the_cache")).success();
        assert!(sandbox.statistic("memory_bytes") > (LIMIT_MIB / 5) << 20);
        sandbox.take_reports();
        let size = (LIMIT_MIB * 9 / 10).to_string();
        in_cgroup(probe.scenario_with("grow", &[&size, file, reads]))
    };
    for (file, reads, spill, served) in [
        ("data", "1", "off", "hits"),
        ("data", "1", "on", "bypassed/resident"),
        ("large", "64", "on", "hits"),
    ] {
        grow(file, reads, spill).success();
        let reports = sandbox.take_reports();
        assert!(reports.total(served) > 0, "{reports}");
        sandbox.assert_sound();
        run(&mut sandbox.pcc(&["drop"])).success();
    }
    // Only a read gives the cache a chance to shrink, so this shows that it was in the way.
    assert_eq!(grow("data", "0", "on").status.signal(), Some(libc::SIGKILL));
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
        let has_shared = (reports.0.iter()).any(|report| report["bypassed"]["resident"].is_u64());
        assert_eq!(has_shared, spill == "on", "{reports}");
        sandbox.assert_sound();
        reports.of_program("cksum").total("job_disk_bytes") / MIB
    };
    let (with, without) = (disk_mib("on"), disk_mib("off"));
    assert!(
        (47..60).contains(&with) && without >= 96,
        "{with} {without}"
    );
}

#[test]
fn a_long_read_with_few_absent_blocks_is_not_left_to_the_kernel() {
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
fn a_segment_that_finds_no_memory_to_spare_says_that_it_has_yielded() {
    let Some(cgroup) = Cgroup::with_limit(128 * MIB) else {
        return;
    };
    let sandbox = Sandbox::new();
    let job = Probe::build("growth").scenario_with("allocate_then_read", &["122", "data"]);
    run(&mut sandbox.preloaded(&cgroup.around(&job))).success();
    let reports = sandbox.take_reports().of_program("growth");
    assert!(reports.total("bypassed/yielded") > 0, "{reports}");
    assert_eq!(sandbox.statistic("resident_bytes"), 0);
}

/// Nothing is set. Small files would fill a segment of 10 MiB, and `large` is read twice after them.
fn reader_of_much(large_mib: u64) -> (Sandbox, Vec<String>) {
    let mut sandbox = Sandbox::new();
    sandbox
        .unset("PCC_SIZE")
        .write_bulk("large", large_mib * MIB);
    let mut files: Vec<_> = (0..40).map(|number| format!("small{number}")).collect();
    for name in &files {
        sandbox.write_bulk(name, MIB / 4);
    }
    files.extend(["large".into(), "large".into()]);
    (sandbox, files)
}

fn read_then_allocate(mib: u64, pause_us: u32, files: &[String]) -> Vec<String> {
    let numbers = [mib.to_string(), pause_us.to_string()];
    let scenario = Probe::build("growth").scenario("read_then_allocate");
    [&scenario, &numbers[..], files].concat()
}

#[test]
fn with_nothing_set_a_job_may_suddenly_take_all_but_a_16th_and_so_may_the_next() {
    const LIMIT: u64 = 64;
    // The program's stack, libraries and page tables take the last MiB.
    const PEAK: u64 = LIMIT - LIMIT / 16 - 1;
    let (mut sandbox, files) = reader_of_much(72);
    for (scope, creator) in [("user", "job"), ("user", "outsider"), ("process", "job")] {
        let Some(cgroup) = Cgroup::with_limit(LIMIT * MIB) else {
            return;
        };
        sandbox.set("PCC_SCOPE", scope).set("PCC_CACHE", creator);
        evict(&sandbox.folder());
        if creator == "outsider" {
            sandbox.compare(&["cksum", "data"]);
            assert!(sandbox.statistic("size") > LIMIT / 16 * MIB);
        }
        // The segment is fullest before the job thrashes, and the ledger afterwards.
        for files in [&files[..files.len() - 2], &files] {
            let job = cgroup.around(&read_then_allocate(PEAK, 0, files));
            run(&mut sandbox.preloaded(&job)).success();
        }
        let reports = sandbox.take_reports().of_program("growth");
        assert!(
            reports.total("disk_bytes") > 0,
            "{scope} {creator}: {reports}"
        );
        assert!(
            reports.total("dropped_bytes") > 0,
            "{scope} {creator}: {reports}"
        );
        let next = cgroup.around(&read_then_allocate(PEAK, 0, &[]));
        run(&mut sandbox.outsider(&next)).success();
        if (scope, creator) == ("user", "job") {
            assert!(sandbox.statistic("memory_bytes") <= LIMIT / 32 * MIB);
        }
    }
}

#[test]
fn with_nothing_set_a_program_has_seven_eighths_of_a_small_shared_folder() {
    let (sandbox, files) = reader_of_much(48);
    let mounts = "mount -t tmpfs -o size=64m,mode=1777 none \"$PCC_DIR\"";
    let script = [
        "sh",
        "-ec",
        r#""$@"; fallocate -l 56M "$PCC_DIR/own""#,
        "sh",
    ];
    let job = [
        script.map(String::from).into(),
        read_then_allocate(0, 0, &files),
    ]
    .concat();
    if let Some(command) = private_mounts(mounts, &job) {
        run(&mut sandbox.preloaded(&command)).success();
        let reports = sandbox.take_reports().of_program("growth");
        assert!(reports.total("disk_bytes") >= MIB, "{reports}");
    }
}

/// A job under `pcc run` that fills the segment, and then grows without reading.
fn run_and_grow(sandbox: &Sandbox, flags: &str, mib: u64) -> Option<Outcome> {
    let cgroup = Cgroup::with_limit(128 * MIB)?;
    let pcc = text_of(sandbox.pcc(&[]).get_program().as_ref());
    let words = [pcc.as_str(), "run"]
        .into_iter()
        .chain(flags.split_whitespace());
    let job = read_then_allocate(mib, 4000, &["large".into()]);
    let command: Vec<_> = words.map(String::from).chain(job).collect();
    run(&mut sandbox.pcc(&["drop"])).success();
    Some(run(&mut sandbox.outsider(&cgroup.around(&command))))
}

#[test]
fn pcc_run_gives_a_chosen_size_back_while_the_program_does_not_read() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "64M").write_bulk("large", 60 * MIB);
    let Some(outcome) = run_and_grow(&sandbox, "", 100) else {
        return;
    };
    assert_eq!(outcome.success().stderr, "");
    assert_eq!(sandbox.take_reports().total("misses"), 60 * MIB / BLOCK);
    assert!(sandbox.statistic("memory_bytes") < 28 * MIB);
    sandbox.assert_sound();
    // Here the command takes the place of `pcc`, which shows that the segment was in the way.
    let alone = run_and_grow(&sandbox, "--report off", 100).unwrap();
    assert_eq!(
        (alone.status.signal(), &*alone.stderr),
        (Some(libc::SIGKILL), "")
    );
}

#[test]
fn pcc_run_says_that_the_kernel_killed_the_job_and_what_to_change() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE").write_bulk("large", MIB);
    for (flags, advice) in [
        ("--size 16M", "leave the size unset"),
        ("", "needs more memory"),
    ] {
        let Some(outcome) = run_and_grow(&sandbox, flags, 140) else {
            return;
        };
        assert_eq!(outcome.status.signal(), Some(libc::SIGKILL), "{outcome}");
        for words in [
            "the kernel killed the job",
            "of the 128 MiB allowed, pcc held ",
            advice,
        ] {
            assert!(outcome.stderr.contains(words), "{outcome}");
        }
    }
    let Some(cgroup) = Cgroup::with_limit(128 * MIB) else {
        return;
    };
    let pcc = text_of(sandbox.pcc(&[]).get_program().as_ref());
    let by_hand = [&pcc, "run", "sh", "-c", "kill -KILL $$"].map(String::from);
    assert_eq!(
        run(&mut sandbox.outsider(&cgroup.around(&by_hand))).stderr,
        ""
    );
}
