//! A process is stopped after each of its system calls in turn: while it creates the segment, holds
//! the lock, fills blocks and writes. Another must get the right bytes meanwhile, and the full use of
//! the cache once the first has been killed or has gone on.

use pcc_shim_tests::{PASS, Probe, Reports, Sandbox, library, run};

fn met_a_held_lock(reports: &Reports) -> bool {
    let mut bypasses = reports.0.iter().map(|report| &report["bypassed"]);
    bypasses.any(|reasons| reasons["busy"].as_u64() > Some(0))
}

fn halt_at_every_call(coherence: &str, fate: &str) {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_COHERENCE", coherence);
    let probe = Probe::build("halts");
    let (mut held_the_lock, mut slowest) = (0, 0);
    for calls in 1.. {
        println!("after {calls} calls");
        let scenario = probe.scenario_with("halt", &[&library(), &calls.to_string(), fate]);
        let outcome = run(&mut sandbox.outsider(&scenario)).success();
        assert_eq!(outcome.stderr, "");
        let Some(first) = outcome.stdout.lines().next() else {
            break;
        };
        slowest = slowest.max(first.parse().unwrap());
        let mut reports = sandbox.take_reports();
        held_the_lock += u32::from(met_a_held_lock(&reports));
        reports.0.drain(..reports.0.len() - 1);
        reports.assert_hits(PASS);
        assert!(!met_a_held_lock(&reports), "{reports}");
        sandbox.assert_sound();
        std::fs::remove_file(sandbox.segment()).unwrap();
    }
    println!("{held_the_lock} halts held the lock; the slowest read took {slowest} µs");
    assert!(held_the_lock > 0, "no halt was under the lock");
}

#[test]
fn others_go_on_when_a_strict_process_is_stopped_and_killed() {
    halt_at_every_call("strict", "kill");
}

#[test]
fn others_go_on_when_an_open_process_is_stopped_and_killed() {
    halt_at_every_call("open", "kill");
}

#[test]
fn an_open_process_that_was_stopped_goes_on_without_harm() {
    halt_at_every_call("open", "continue");
}
