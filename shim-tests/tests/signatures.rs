//! Signatures of real processes, as `pcc explain` shows them.

use pcc_shim_tests::{BLOCK, PASS, Probe, Sandbox, pattern, run};
use serde_json::Value;

/// The cache's signatures, busiest first.
fn explain(sandbox: &Sandbox) -> Vec<Value> {
    let outcome = run(&mut sandbox.pcc(&["explain", "--json"])).success();
    let lines = outcome.stdout.lines();
    lines.map(|line| line.parse().unwrap()).collect()
}

fn column<'a>(signature: &'a Value, field: &str) -> Vec<&'a str> {
    let stack = signature["stack"].as_array().unwrap().iter();
    stack.filter_map(|call| call[field].as_str()).collect()
}

#[test]
fn two_callers_of_one_helper_get_a_sequential_and_a_looping_signature() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M");
    sandbox.write("loop", &pattern(0, 256 * BLOCK));
    sandbox.write("scan", &pattern(0, 10 * 1024 * BLOCK));
    sandbox.compare(&Probe::build("loop_and_scan").scenario("loop_and_scan"));
    let signatures = explain(&sandbox);
    let classes: Vec<_> = signatures.iter().map(|one| &one["class"]).collect();
    assert_eq!(classes, ["sequential", "looping"]);
    for signature in &signatures {
        let functions = column(signature, "function");
        assert_eq!(functions[..3], ["read_block", "loop_and_scan", "main"]);
    }
}

#[test]
fn a_signature_is_the_same_in_every_run_and_has_no_frame_of_the_library() {
    for scenario in ["read_is_served", "fread_is_served"] {
        let sandbox = Sandbox::new();
        let command = Probe::build("names").scenario(scenario);
        let counts = [(); 3].map(|()| {
            sandbox.compare(&command).assert_hits(PASS);
            explain(&sandbox).len()
        });
        assert!(counts[0] > 0 && counts == [counts[0]; 3], "{counts:?}");
        for signature in explain(&sandbox) {
            assert!(column(&signature, "function").contains(&scenario));
            let modules = column(&signature, "module");
            assert!(!modules.iter().any(|path| path.ends_with("/libpcc.so")));
        }
    }
}

#[test]
fn a_rebuilt_program_gets_other_signatures() {
    let sandbox = Sandbox::new();
    let counts = ["-Wl,--build-id=0x01020304", "-Wl,--build-id=0x01020305"].map(|flag| {
        sandbox.compare(&Probe::build_with("tools.c", &[flag]).scenario("read_once"));
        explain(&sandbox).len()
    });
    assert_eq!(counts, [1, 2]);
}
