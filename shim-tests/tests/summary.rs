//! The closing line of `make test`.

use std::process::Command;

use pcc_shim_tests::run;

fn closing_line(output: &str, code: i32) -> String {
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/summary.sh"));
    let outcome = run(script.args(["sh", "-c", &format!("echo \"$0\"; exit {code}"), output]));
    assert_eq!(outcome.status.code(), Some(code));
    outcome.stdout.lines().last().unwrap().into()
}

#[test]
fn skips_are_not_passes_and_a_crash_is_a_failure() {
    let sound = "running 6 tests
test a ... skipped a: it needs root
skipped a: fio is not installed
skipped room::b: it needs root
test result: ok. 5 passed; 0 failed; 1 ignored; 0 measured; 0 filtered out";
    assert_eq!(closing_line(sound, 0), "3 passed, 0 failed, 3 skipped");
    let broken = format!(
        "{sound}\nrunning 1 test\nrunning 3 tests
test result: FAILED. 1 passed; 2 failed; 0 ignored; 0 measured; 0 filtered out"
    );
    assert_eq!(closing_line(&broken, 101), "4 passed, 3 failed, 3 skipped");
    assert_eq!(
        closing_line("error: could not compile", 101),
        "0 passed, 1 failed, 0 skipped"
    );
}
