//! The library gets no program killed in a sandbox, and prints nothing into one.

use pcc_shim_tests::{PASS, Reports, Sandbox, has_program, run, scenarios};

use crate::probe;

scenarios! { "hosts":
    an_inherited_filter_may_kill_for_new_processes => PASS;
    an_inherited_filter_may_kill_for_prctl => PASS;
    an_inherited_filter_may_trap_the_optional_calls => PASS;
    a_child_runs_under_a_filter_that_would_kill_it_for_the_library => PASS;
    a_filter_for_all_threads_may_kill_for_a_needed_call => PASS;
    a_filter_for_all_threads_may_kill_for_an_optional_call => PASS;
    a_sandbox_that_refuses_the_segment_hears_nothing_of_it => 0;
    the_time_stamp_counter_may_be_forbidden => 3 * PASS;
}

/// Starts `pcc run` under a filter that kills for one call. Gives its stderr and its report.
fn run_under_filter(call: i64, command: &[&str]) -> (String, String, Reports) {
    let mut sandbox = Sandbox::new();
    sandbox.unset("LD_PRELOAD");
    let (call, pcc) = (call.to_string(), sandbox.pcc(&[]));
    let launcher = [&call, pcc.get_program().to_str().unwrap(), "run", "--"];
    let words = probe().scenario_with("launch_under_filter", &[&launcher, command].concat());
    let outcome = run(&mut sandbox.preloaded(&words)).success();
    (outcome.stdout, outcome.stderr, sandbox.take_reports())
}

#[test]
fn pcc_run_tries_its_filters_for_the_library() {
    let script = format!(
        "{} read_twice >/dev/null; echo $PCC_TRIED_FILTERS",
        probe().path
    );
    let (stdout, stderr, reports) =
        run_under_filter(libc::SYS_io_uring_setup, &["sh", "-ec", &script]);
    let trial = pcc_system::seccomp::Trial::parse(stdout.trim().as_bytes()).unwrap();
    assert_eq!(trial.deadly, pcc_system::seccomp::Optional::IoUring.bit());
    assert_eq!(stderr, "");
    reports.assert_hits(PASS);
}

#[test]
fn pcc_run_says_when_its_filters_would_kill_for_the_library() {
    let (_, stderr, reports) = run_under_filter(libc::SYS_fstatfs, &[&probe().path, "read_twice"]);
    assert!(stderr.contains("a seccomp filter kills"), "{stderr}");
    assert_eq!(reports.hits(), 0);
}

#[test]
fn man_formats_a_page_in_its_sandbox_without_a_word_from_us() {
    if has_program("man") {
        let mut sandbox = Sandbox::new();
        sandbox.prepare(r"printf '.TH PAGE 1\n.SH NAME\npage \\- to format\n' | gzip >page.1.gz");
        let reports = sandbox.compare(&["sh", "-ec", "man -l page.1.gz; cksum data data"]);
        reports.assert_hits(PASS);
    }
}
