//! Programs that no preload reaches run as ever, and `pcc run` says that it cannot help.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use pcc_shim_tests::{PASS, Probe, Sandbox, is_root, run, system_library, text_of};

#[track_caller]
fn assert_warned(sandbox: &Sandbox, program: &str, cause: &str) {
    let plain = run(&mut sandbox.plain(&[program, "read_twice"])).success();
    let outcome = run(&mut sandbox.pcc(&["run", "--", program, "read_twice"])).success();
    assert_eq!(outcome.stdout, plain.stdout);
    let says_so = |line: &str| line.starts_with("pcc: ") && line.contains(cause);
    assert!(outcome.stderr.lines().any(says_so), "{outcome}");
}

#[test]
fn a_static_program_is_named_as_such() {
    if system_library("libc.a").is_some() {
        for flag in ["-static", "-static-pie"] {
            let probe = Probe::build_with("tools.c", &[flag]);
            assert_warned(&Sandbox::new(), &probe.path, "static");
        }
    }
}

#[test]
fn a_program_with_the_sections_of_gos_linker_is_named_as_go() {
    let probe = Probe::build_with("tools.c", &["go_sections.s"]);
    assert_warned(&Sandbox::new(), &probe.path, "Go");
}

#[test]
fn a_setuid_program_is_named_as_such() {
    if is_root() {
        let sandbox = Sandbox::new();
        let copy = sandbox.folder().join("program");
        run(&mut sandbox.outsider(&["cp", &Probe::build("tools").path, "program"])).success();
        chown(&copy, Some(65534), None).unwrap();
        fs::set_permissions(&copy, Permissions::from_mode(0o4755)).unwrap();
        assert_warned(&sandbox, &text_of(&copy), "setuid");
    }
}

#[test]
fn an_ordinary_program_gets_no_such_warning() {
    let sandbox = Sandbox::new();
    let probe = Probe::build("tools");
    let outcome = run(&mut sandbox.pcc(&["run", "--", &probe.path, "read_twice"])).success();
    assert!(!outcome.stderr.contains("cannot"), "{outcome}");
    sandbox.take_reports();
    let reports = sandbox.compare(&probe.scenario("read_once"));
    reports.assert_hits(PASS);
}
