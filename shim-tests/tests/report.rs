//! What the report at exit says, and where it goes.

use std::fs;

use pcc_shim_tests::{BLOCK, PASS, Probe, Reports, Sandbox, pattern, run, start, text_of};

const SIZE: u64 = PASS * BLOCK;

fn ending(name: &str) -> Vec<String> {
    Probe::build("exits").scenario(name)
}

fn reporting_to_stderr() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_REPORT");
    sandbox
}

#[test]
fn the_json_report_counts_one_cold_and_one_warm_pass_exactly() {
    let sandbox = Sandbox::new();
    let running = start(&mut sandbox.preloaded(&ending("by_return")));
    let pid = running.pid.as_raw_nonzero().get() as u64;
    running.finish().success();
    let reports = sandbox.take_reports().of_program("exits");
    for (field, expected) in [
        ("pid", pid),
        ("reads", 2 * PASS),
        ("bytes", 2 * SIZE),
        ("hits", PASS),
        ("misses", PASS),
        ("hit_bytes", SIZE),
        ("disk_bytes", SIZE),
        ("kernel_bytes", 0),
        ("classes", 2 * PASS),
        ("bypassed", 0),
    ] {
        assert_eq!(reports.total(field), expected, "{field} in {reports}");
    }
    let classes = ["classes/sequential", "classes/looping", "classes/other"];
    let classified: u64 = classes.map(|class| reports.total(class)).iter().sum();
    assert_eq!(classified, 2 * PASS);
}

#[test]
fn a_cold_scan_has_no_hits_at_any_read_size() {
    for size in ["bs=100", "bs=4096", "bs=5000", "bs=1M"] {
        let dd = ["dd", "if=data", "of=/dev/null", "status=none", size];
        let reports = Sandbox::new().compare(&dd);
        assert_eq!(
            (reports.hits(), reports.total("misses")),
            (0, PASS),
            "{size}"
        );
    }
}

#[test]
fn blocks_that_the_kernel_holds_are_misses_without_disk_bytes() {
    let sandbox = Sandbox::new();
    fs::read(sandbox.folder().join("data")).unwrap();
    let reports = sandbox.compare(&Probe::build("tools").scenario("read_once"));
    let counts = ["misses", "kernel_bytes", "disk_bytes"].map(|field| reports.total(field));
    assert_eq!(counts, [PASS, SIZE, 0], "{reports}");
}

#[test]
fn the_default_report_is_text_on_stderr() {
    let mut sandbox = reporting_to_stderr();
    sandbox.unset("PCC_REPORT_FORMAT");
    let outcome = run(&mut sandbox.preloaded(&ending("by_return"))).success();
    assert_eq!(outcome.stdout, "");
    assert!(outcome.stderr.starts_with("pcc"), "{outcome}");
    for part in [
        "exits",
        "]: 512.0 KiB read, ",
        " from disk, hit rate ",
        "64 of 128 blocks hit",
        "looping",
    ] {
        assert!(outcome.stderr.contains(part), "no `{part}` in {outcome}");
    }
}

#[test]
fn every_way_of_ending_gives_one_report() {
    let mut sandbox = reporting_to_stderr();
    run(&mut sandbox.preloaded(&ending("by_return"))).success();
    for destination in ["stderr".to_owned(), text_of(&sandbox.report_file())] {
        sandbox.set("PCC_REPORT", &destination);
        for name in [
            "by_exit",
            "by_underscore_exit",
            "by_capital_exit",
            "by_quick_exit",
            "by_pthread_exit",
            "by_execl",
            "by_execv",
            "by_execvp",
            "after_close_of_stderr",
            "after_fclose_of_stderr_at_exit",
            "after_closefrom",
            "after_an_idle_child",
            "without_environment",
        ] {
            let outcome = run(&mut sandbox.preloaded(&ending(name))).success();
            let mut reports = Reports::parse(&outcome.stderr);
            reports.0.extend(sandbox.take_reports().0);
            let found = (reports.0.len(), reports.hits());
            assert_eq!(found, (1, 2 * PASS), "{name} to {destination}: {reports}");
        }
    }
}

#[test]
fn a_forked_child_reports_only_its_own_reads() {
    let reports = Sandbox::new().compare(&ending("after_a_reading_child"));
    let reads: Vec<_> = reports.0.iter().map(|report| &report["reads"]).collect();
    assert_eq!(reads, [PASS, 2 * PASS], "{reports}");
    assert_ne!(reports.0[0]["pid"], reports.0[1]["pid"]);
}

#[test]
fn a_process_that_reads_nothing_leaves_no_report_and_no_segment() {
    let sandbox = reporting_to_stderr();
    sandbox.compare(&ending("do_nothing"));
    assert!(sandbox.segments().is_empty());
}

#[test]
fn the_report_never_lands_in_a_file_that_took_descriptor_2() {
    let sandbox = reporting_to_stderr();
    let victim = sandbox.folder().join("victim");
    for name in [
        "with_a_file_opened_on_2",
        "with_a_file_duplicated_to_2",
        "with_a_file_on_2_by_raw_calls",
        "with_stderr_reopened",
        "with_a_file_on_2_before_any_read",
        "started_without_stderr",
    ] {
        run(&mut sandbox.preloaded(&ending(name))).success();
        assert_eq!(fs::read_to_string(&victim).unwrap(), "", "{name}");
        fs::remove_file(&victim).unwrap();
    }
    let last = run(&mut sandbox.preloaded(&ending("with_a_file_opened_on_2")));
    Reports::parse(&last.stderr).assert_hits(2 * PASS);
}

#[test]
fn the_report_holds_no_pipe_open() {
    let sandbox = reporting_to_stderr();
    let outcome = run(&mut sandbox.preloaded(&ending("wait_for_the_end_of_a_childs_stderr")));
    Reports::parse(&outcome.success().stderr).assert_hits(PASS);
}

#[test]
fn a_report_into_a_broken_pipe_does_not_kill_the_program() {
    let sandbox = reporting_to_stderr();
    sandbox.compare(&ending("with_nobody_reading_stderr"));
    let next = run(&mut sandbox.preloaded(&ending("by_return")));
    Reports::parse(&next.stderr).assert_hits(2 * PASS);
}

#[test]
fn the_report_can_be_turned_off() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_REPORT", "off");
    assert!(sandbox.compare(&ending("by_return")).0.is_empty());
    assert!(!sandbox.folder().join("off").exists());
    sandbox.set("PCC_REPORT", &text_of(&sandbox.report_file()));
    sandbox.compare(&ending("by_return")).assert_hits(2 * PASS);
}

#[test]
fn a_relative_report_path_takes_the_pid_and_does_not_follow_chdir() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_REPORT", "report-%p.json");
    let running = start(&mut sandbox.preloaded(&ending("in_another_folder")));
    let name = format!("report-{}.json", running.pid.as_raw_nonzero());
    running.finish().success();
    let report = fs::read_to_string(sandbox.folder().join(name)).unwrap();
    Reports::parse(&report).assert_hits(PASS);
}

#[test]
fn a_report_that_cannot_be_written_gives_one_line() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_REPORT", "missing/report");
    sandbox.compare_with_warning(&ending("by_return"), "missing/report");
}

#[test]
fn reports_of_simultaneous_processes_do_not_mix() {
    let mut sandbox = Sandbox::new();
    sandbox.write("small", &pattern(2, 2 * BLOCK));
    let script = "for i in $(seq 40); do cksum small >/dev/null & done; wait";
    let reports = sandbox.compare(&["sh", "-c", script]).of_program("cksum");
    assert_eq!(reports.0.len(), 40);
    reports.assert_hits(40);
}

#[test]
fn an_odd_program_name_stays_text() {
    use std::os::unix::{ffi::OsStrExt, process::CommandExt};
    let mut sandbox = reporting_to_stderr();
    let scenario = ending("by_return");
    let link = sandbox.folder().join("a\"\\\n\x1b[2J");
    std::os::unix::fs::symlink(&scenario[0], &link).unwrap();
    let name = [link.as_os_str().as_bytes(), b"\xff"].concat();
    let stderr_in = |sandbox: &Sandbox| {
        let mut command = sandbox.preloaded(&[&text_of(&link), &scenario[1]]);
        command.arg0(std::ffi::OsStr::from_bytes(&name));
        run(&mut command).success().stderr
    };
    let reports = Reports::parse(&stderr_in(&sandbox));
    let program = reports.0[0]["program"].as_str().unwrap();
    assert!(program.starts_with("a\"\\"), "{reports}");
    let text = stderr_in(sandbox.set("PCC_REPORT_FORMAT", "text"));
    assert!(text.contains("[2J") && !text.contains('\x1b'), "{text}");
}
