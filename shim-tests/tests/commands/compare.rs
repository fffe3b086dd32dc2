//! `pcc compare`

use std::fs;
use std::os::unix::process::ExitStatusExt;

use pcc_shim_tests::{
    BLOCK, Cgroup, PASS, Sandbox, pattern, private_mounts, resident_pages, run, text_of,
};

use crate::{assert_fails, json, json_lines, pcc, shell};

const MIB: u64 = 1 << 20;

#[test]
fn each_run_starts_cold_and_other_files_stay_cached() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_EXCLUDE", "*/data");
    let other = sandbox.folder().join("other");
    fs::read(&other).unwrap();
    let outcome = &json(&sandbox, "compare --json -n 2 sha256sum data data")[0];
    for way in ["without", "with"] {
        assert!(
            outcome[way]["disk_bytes"]["min"].as_u64() >= Some(PASS * BLOCK),
            "{outcome}"
        );
        assert!(
            outcome[way]["seconds"]["min"].as_f64() > Some(0.0),
            "{outcome}"
        );
    }
    assert_eq!(
        [&outcome["files"], &outcome["file_bytes"]],
        [1, PASS * BLOCK]
    );
    assert_eq!(outcome["same_output"], true);
    assert_eq!(resident_pages(&other), PASS);
    assert!(sandbox.segments().is_empty());

    let text = pcc(&sandbox, "compare -n 1 --evict other sha256sum data")
        .success()
        .stdout;
    assert!(
        text.contains("2 files (512 KiB) evicted") && text.contains("--memory"),
        "{text}"
    );
    assert_eq!(resident_pages(&other), 0);
}

#[test]
fn rounds_alternate_and_each_run_is_prepared_and_gets_the_same_input() {
    let script = "pcc compare --prepare 'printf . >>log' -- \
        sh -c 'wc -l >>counts; printf ${LD_PRELOAD:+P}- | tee -a log' <data
        cat log; echo; uniq counts | wc -l";
    let text = shell(&Sandbox::new(), script).success().stdout;
    assert!(
        text.ends_with("differed, but only with pcc.\n.P-.-.P-.P-.-.-.P-\n1\n"),
        "{text}"
    );
}

#[test]
fn under_a_limit_a_loop_reads_less_with_pcc() {
    if Cgroup::with_limit(32 * MIB).is_none() {
        return;
    }
    let mut sandbox = Sandbox::new();
    sandbox.write("loop", &pattern(2, 40 * MIB));
    let words = "compare --json -n 1 --memory 32Mi --size 20M cksum loop loop loop loop";
    let outcome = &json(&sandbox, words)[0];
    assert!(
        outcome["without"]["disk_bytes"]["median"].as_u64() > Some(120 * MIB),
        "{outcome}"
    );
    assert!(outcome["disk_ratio"].as_f64().unwrap() < 0.9, "{outcome}");

    let greedy = "compare --memory 16M dd if=/dev/zero of=/dev/null bs=64M count=1";
    assert_fails(pcc(&sandbox, greedy), 1, "lack of memory");
}

#[test]
fn without_a_cgroup_the_limit_is_systemds_or_the_user_is_told_what_to_do() {
    let mut sandbox = Sandbox::new();
    // Stands in for a systemd that reports $LIMIT as the limit of its scopes.
    let mock = r#"#!/bin/sh
        case "$*" in *memory.max*) echo $LIMIT; exit;; esac
        echo "$*" >>asked; while [ "$1" != -- ]; do shift; done; shift; exec "$@""#;
    sandbox
        .write("systemd-run", mock.as_bytes())
        .prepare("chmod +x systemd-run");
    let path = format!("{}:/usr/bin:/bin", text_of(&sandbox.folder()));
    let program = text_of(sandbox.pcc(&[]).get_program().as_ref());
    let command = [
        &program,
        "compare",
        "--json",
        "-n1",
        "--memory=64M",
        "cksum",
        "data",
    ];
    let Some(words) = private_mounts("mount -t tmpfs tmpfs /sys/fs/cgroup", &command) else {
        return;
    };
    let compare = |limit| {
        run(sandbox
            .outsider(&words)
            .env("PATH", &path)
            .env("LIMIT", limit))
    };
    assert_fails(compare("max"), 1, "docker run --memory");
    assert_eq!(
        json_lines(&compare("67108864").success().stdout)[0]["memory"],
        64 * MIB
    );
    let asked = fs::read_to_string(sandbox.folder().join("asked")).unwrap();
    assert_eq!(asked.matches("MemoryMax=67108864").count(), 3, "{asked}");
}

#[test]
fn a_job_that_cannot_be_compared_is_refused_with_the_cause() {
    let sandbox = Sandbox::new();
    for (words, code, cause) in [
        ("cksum data missing", 1, "cksum: missing"),
        ("no-such-program", 1, "no-such-program"),
        ("true", 1, "--evict"),
        ("--prepare false true", 1, "--prepare failed"),
        ("--memory 512 true", 2, "from 4M"),
        ("--rounds 0 true", 2, "--rounds"),
        ("--disable=1 true", 2, "PCC_DISABLE"),
    ] {
        assert_fails(pcc(&sandbox, &format!("compare {words}")), code, cause);
    }
    pcc(&sandbox, "compare -n1 --ignore-failure cksum data missing").success();
    assert!(sandbox.segments().is_empty());
}

#[test]
fn a_signal_ends_the_job_and_leaves_no_cache() {
    let sandbox = Sandbox::new();
    let script = "exec pcc compare sh -c \"cksum data; kill $$; exec sleep 600\"";
    assert_eq!(shell(&sandbox, script).status.signal(), Some(libc::SIGTERM));
    assert!(sandbox.segments().is_empty());
}
