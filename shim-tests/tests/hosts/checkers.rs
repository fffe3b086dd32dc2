//! Valgrind and the sanitizers find in a program only what they would without pcc.

use pcc_shim_tests::{PASS, Probe, Sandbox, has_program, run, system_library};

#[test]
fn address_sanitizer_may_have_options_of_its_own() {
    if system_library("libasan.so").is_none() {
        return;
    }
    let probe = Probe::build_with("tools.c", &["-fsanitize=address", "sanitizer_options.c"]);
    for variable in [None, Some("detect_leaks=0")] {
        let mut sandbox = Sandbox::new();
        if let Some(options) = variable {
            sandbox.set("ASAN_OPTIONS", options);
        }
        sandbox
            .compare(&probe.scenario("read_twice"))
            .assert_hits(PASS);
    }
}

#[test]
fn address_sanitizer_still_finds_a_programs_own_errors() {
    if system_library("libasan.so").is_some() {
        let probe = Probe::build_with("tools.c", &["-fsanitize=address", "sanitizer_options.c"]);
        let outcome =
            run(&mut Sandbox::new().preloaded(&probe.scenario("read_into_a_short_buffer")));
        assert!(outcome.stderr.contains("heap-buffer-overflow"), "{outcome}");
    }
}

#[test]
fn valgrind_finds_nothing_in_a_correct_program() {
    if !has_program("valgrind") {
        return;
    }
    let probe = Probe::build("tools");
    for size in [Some("16M"), None] {
        let mut sandbox = Sandbox::new();
        if size.is_none() {
            sandbox.unset("PCC_SIZE");
        }
        let words = ["valgrind", "-q", "--error-exitcode=9", &probe.path];
        let outcome = run(sandbox.preloaded(&words).args(["show_files_twice", "data"])).success();
        assert_eq!(outcome.stderr, "");
        sandbox.take_reports().assert_hits(PASS);
    }
}
