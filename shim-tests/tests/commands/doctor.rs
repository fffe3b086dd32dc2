//! `pcc doctor`

use pcc_shim_tests::{Outcome, Probe, Sandbox, private_mounts, run, text_of};

use crate::{json_lines, pcc};

#[track_caller]
fn assert_finding(outcome: &Outcome, check: &str, status: &str, words: &str) {
    let findings = json_lines(&outcome.stdout);
    let finding = findings.iter().find(|it| it["check"] == check).unwrap();
    assert_eq!(finding["status"], status, "{finding}");
    assert!(finding.to_string().contains(words), "{finding}");
    assert_eq!(finding["advice"].is_null(), status == "ok");
    let has_failed = findings.iter().any(|it| it["status"] == "fail");
    assert_eq!(outcome.status.code(), Some(has_failed.into()));
}

#[test]
fn a_sound_setup_passes_and_is_left_as_it_was() {
    let sandbox = Sandbox::new();
    let outcome = pcc(&sandbox, "doctor --json touch ran").success();
    assert_finding(&outcome, "cache", "ok", "will be created: 16.0 MiB");
    assert_finding(&outcome, "stdio", "ok", "served");
    assert_finding(&outcome, "command", "ok", "touch can be preloaded");
    assert!(sandbox.segments().is_empty());
    assert_eq!(sandbox.folder().read_dir().unwrap().count(), 2);
}

#[test]
fn each_problem_comes_with_what_to_do() {
    let mut sandbox = Sandbox::new();
    let go = Probe::build_with("tools.c", &["go_sections.s"]).path;
    sandbox.prepare(&format!(
        "echo '#!/usr/bin/env {go}' >script; chmod +x script"
    ));
    for (flags, check, status, words) in [
        ("--dir missing", "folder", "fail", "PCC_DIR"),
        ("--dir .", "folder", "warn", "not on tmpfs"),
        ("--size 1T", "folder", "warn", "--shm-size"),
        ("--size 1T", "memory", "warn", "lower PCC_SIZE"),
        ("--data /proc", "filesystem", "fail", "--data"),
        ("./script", "command", "fail", "is a Go program"),
        ("./data", "command", "fail", "permission"),
    ] {
        let outcome = pcc(&sandbox, &format!("doctor --json {flags}"));
        assert_finding(&outcome, check, status, words);
    }
    pcc(&sandbox, "warm data").success();
    sandbox
        .set("PCC_DIRECT", "off")
        .set("PCC_SYSCALLS", "basic");
    let outcome = pcc(&sandbox, "doctor --json --policy lru");
    assert_finding(&outcome, "cache", "warn", "pcc drop");
    assert_finding(&outcome, "O_DIRECT", "warn", "PCC_DIRECT");
    assert_finding(&outcome, "io_uring", "warn", "PCC_SYSCALLS");
}

#[test]
fn a_containers_small_segment_folder_is_noticed() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    let program = text_of(sandbox.pcc(&[]).get_program().as_ref());
    let mounts = "mount -t tmpfs -o size=64m tmpfs $PCC_DIR";
    if let Some(words) = private_mounts(mounts, &[program.as_str(), "doctor", "--json"]) {
        let outcome = run(&mut sandbox.outsider(&words));
        assert_finding(&outcome, "folder", "warn", "default size to 4.0 MiB");
    }
}
