//! Other systems, sandboxes and tools, and what a program can feel of the library.

mod checkers;
mod children;
mod linkage;
mod sandboxes;
mod stacks;

use pcc_shim_tests::{PASS, Probe, Sandbox};

/// Bound at its start: the loader's lazy binding takes more stack than some scenarios have.
fn probe() -> Probe {
    Probe::build_with("hosts.c", &["-Wl,-z,now"])
}

#[test]
fn every_way_of_printing_is_seen_at_once() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_COHERENCE", "open");
    sandbox.prepare("for way in 0 1 2 3 4 5; do cp data $way; done");
    let scenario = probe().scenario("every_way_of_printing_is_seen_at_once");
    sandbox.compare(&scenario).assert_hits(6 * PASS);
}
