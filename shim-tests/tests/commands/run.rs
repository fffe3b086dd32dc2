//! `pcc run`

use std::os::unix::process::ExitStatusExt;

use pcc_shim_tests::{BLOCK, PASS, Reports, Sandbox, has_program, is_root, library, run};

use crate::{assert_fails, json_lines, pcc, shell};

const TWO_READERS: &str = "sh -c 'sha256sum data; cd /; md5sum $OLDPWD/data'";

#[test]
fn one_table_covers_the_whole_tree() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_REPORT").unset("PCC_REPORT_FORMAT");
    // The programs' own pages would count as from disk.
    shell(
        &sandbox,
        "pcc run --scope process sh -c 'sha256sum other; md5sum other'",
    )
    .success();
    let outcome = shell(&sandbox, &format!("pcc run -- {TWO_READERS}")).success();
    assert_eq!(outcome.stderr.matches("pcc:").count(), 1, "{outcome}");
    let answer = "pcc: 512 KiB read, 256 KiB from disk, hit rate 50.0%, nothing saved or lost\n";
    assert!(outcome.stderr.starts_with(answer), "{outcome}");
    for (program, hits) in [
        ("sha256sum", "0.0%"),
        ("md5sum", "100.0%"),
        ("total", "50.0%"),
    ] {
        let row = outcome.stderr.lines().find(|row| row.starts_with(program));
        assert_eq!(
            row.unwrap().split_whitespace().nth(3),
            Some(hits),
            "{outcome}"
        );
    }
}

#[test]
fn the_trees_disk_bytes_include_those_of_processes_that_give_no_report() {
    let sandbox = Sandbox::new();
    let script = "pcc run sh -c 'sha256sum data; LD_PRELOAD= sha256sum other; true'";
    shell(&sandbox, script).success();
    let reports = sandbox.take_reports();
    assert_eq!(reports.total("bytes"), PASS * BLOCK, "{reports}");
    assert!(
        reports.total("job_disk_bytes") >= 2 * PASS * BLOCK,
        "{reports}"
    );
}

#[test]
fn relative_paths_hold_for_a_child_that_changes_folder() {
    let sandbox = Sandbox::new();
    let script = format!(
        "mkdir segments; pcc run --dir segments --report r.%p --trace t {TWO_READERS} >/dev/null
        test -s t && cat r.[0-9]*"
    );
    let [report] = &json_lines(&shell(&sandbox, &script).success().stdout)[..] else {
        panic!("expected one report");
    };
    assert_eq!([&report["hits"], &report["processes"]], [PASS, 2]);
    assert_eq!(report["program"], "sh");
}

#[test]
fn a_run_inside_a_run_is_counted_once() {
    let sandbox = Sandbox::new();
    shell(&sandbox, &format!("pcc run pcc run {TWO_READERS}")).success();
    let reports = sandbox.take_reports();
    assert_eq!(reports.0.len(), 1, "{reports}");
    let programs = Reports(reports.0[0]["programs"].as_array().unwrap().clone());
    assert_eq!(programs.of_program("md5sum").hits(), PASS, "{reports}");
}

#[test]
fn a_bad_value_exits_with_2_before_the_program_starts() {
    let mut sandbox = Sandbox::new();
    for (flags, cause) in [
        ("--size lots", "PCC_SIZE=lots"),
        ("--size 256K --block-size 1M", "8 blocks"),
        ("--policy best", "pcc, ubm"),
        ("--guard on --no-guard", "cannot be used with"),
    ] {
        assert_fails(
            pcc(&sandbox, &format!("run {flags} -- touch ran")),
            2,
            cause,
        );
    }
    sandbox.set("PCC_COHERENCE", "loose");
    assert_fails(pcc(&sandbox, "run touch ran"), 2, "PCC_COHERENCE");
    assert!(!sandbox.folder().join("ran").exists());
    pcc(&sandbox, "run --coherence open touch ran").success();
}

#[test]
fn flags_reach_the_program_and_other_preloads_stay_in_front() {
    let sandbox = Sandbox::new();
    let script = "LD_PRELOAD=libm.so.6 pcc run --no-guard --size 8M \
        printenv LD_PRELOAD PCC_GUARD PCC_SIZE";
    let library = std::fs::canonicalize(library()).unwrap();
    let expected = format!("libm.so.6:{}\noff\n8M\n", library.display());
    assert_eq!(shell(&sandbox, script).success().stdout, expected);
}

#[test]
fn the_exit_status_is_the_commands() {
    let sandbox = Sandbox::new();
    let status = |script| run(&mut sandbox.pcc(&["run", "sh", "-c", script])).status;
    assert_eq!(status("exit 42").code(), Some(42));
    assert_eq!(status("kill -USR1 $$").signal(), Some(libc::SIGUSR1));
    assert_eq!(status("kill -KILL $$").signal(), Some(libc::SIGKILL));
    assert_fails(pcc(&sandbox, "run no-such-program"), 127, "no-such-program");
    assert_fails(pcc(&sandbox, "run --report off ./data"), 126, "./data");
    assert_fails(pcc(&sandbox, "run --report no/folder false"), 1, "report");
}

#[test]
fn a_session_that_began_outside_the_container_is_no_obstacle() {
    if is_root() {
        let sandbox = Sandbox::new();
        let script = format!("unshare --pid --fork --mount-proc pcc run -- {TWO_READERS}");
        assert_eq!(shell(&sandbox, &script).success().stderr, "");
        sandbox.take_reports().assert_hits(PASS);
    }
}

#[test]
fn signals_reach_the_command() {
    let script = r#"mkfifo ready idle
        for signal in TERM HUP USR2 RTMIN; do
            pcc run bash -c "trap 'echo $signal; exit 7' $signal; echo >ready
                while :; do read -t 0.01 <>idle; done" &
            read <ready; kill -$signal $!; wait $!; echo $?
        done"#;
    let outcome = shell(&Sandbox::new(), script).success();
    assert_eq!(outcome.stdout, "TERM\n7\nHUP\n7\nUSR2\n7\nRTMIN\n7\n");
}

#[test]
fn the_command_dies_with_a_killed_pcc() {
    // The outcome comes only when nobody holds the output's pipe any more.
    let script = "mkfifo ready; pcc run sh -c 'echo $PCC_REPORT >ready; exec sleep 600' &
        read report <ready; kill -KILL $!; rm $report; rmdir ${report%/*}";
    shell(&Sandbox::new(), script).success();
}

#[test]
fn the_command_inherits_signal_actions_and_descriptors_unchanged() {
    let sandbox = Sandbox::new();
    for setup in ["", "trap '' PIPE CHLD INT;"] {
        let seen = |launcher: &str| {
            let script = format!(
                "({setup} exec {launcher} grep -E '^Sig(Ign|Blk)' /proc/self/status)
                {launcher} ls /proc/self/fd <&-"
            );
            shell(&sandbox, &script).success().stdout
        };
        assert_eq!(seen("pcc run"), seen("env"));
        assert_eq!(seen("pcc run --report off"), seen("env"));
    }
}

#[test]
fn a_problem_with_the_cache_is_said_once_and_stops_nothing() {
    let sandbox = Sandbox::new();
    pcc(&sandbox, "run sha256sum data").success();
    sandbox.take_reports();
    for (flags, cause, hits) in [
        ("--size 8M --no-guard", "already exists", 2 * PASS),
        ("--dir missing", "no such file", 0),
    ] {
        let outcome = shell(&sandbox, &format!("pcc run {flags} -- {TWO_READERS}")).success();
        assert_eq!(outcome.stdout.lines().count(), 2);
        assert_eq!(outcome.stderr.lines().count(), 1, "{outcome}");
        assert!(outcome.stderr.contains(cause), "{outcome}");
        assert_eq!(sandbox.take_reports().hits(), hits);
    }
}

#[test]
fn a_child_that_outlives_the_command_is_not_waited_for_and_leaves_no_file() {
    let script = "mkfifo go done
        pcc run sh -c '(read _ <go; sha256sum data >/dev/null; echo $PCC_REPORT >done) &'
        echo >go; read report <done; test ! -e ${report%/*}";
    assert_eq!(shell(&Sandbox::new(), script).success().stderr, "");
}

#[test]
fn a_child_that_changes_user_is_in_the_report() {
    if is_root() && has_program("setpriv") {
        let sandbox = Sandbox::new();
        let script = "open=$(mktemp -d /var/tmp/pcc-test-XXXXXX); trap 'rm -r $open' EXIT
            cp data $(which pcc) $(pcc lib) $open; chmod -R a+rX $open; cd $open; sync data; sleep 1.05
            ./pcc run --scope process setpriv --reuid 65534 sha256sum data data";
        assert_eq!(shell(&sandbox, script).success().stderr, "");
        sandbox.take_reports().assert_hits(PASS);
    }
}
