//! What the library takes of the program's stack.

use pcc_shim_tests::{PASS, Sandbox};

use crate::probe;

#[test]
fn a_signal_stack_may_be_nearly_full() {
    for scenario in [
        "a_signal_stack_may_be_nearly_full",
        "a_signal_stack_from_a_raw_call_may_be_nearly_full",
    ] {
        let reports = Sandbox::new().compare(&probe().scenario(scenario));
        // The handlers that have room are served.
        reports.assert_hits(10 * PASS);
    }
}

#[test]
fn a_call_takes_less_than_6_kib_of_the_stack() {
    let default: &[(&str, &str)] = &[];
    for settings in [
        default,
        &[("PCC_SIZE", "0")],
        &[("PCC_SIZE", "16M"), ("PCC_COHERENCE", "open")],
        &[("PCC_SIZE", "16M"), ("PCC_TRACE", "trace")],
    ] {
        let mut sandbox = Sandbox::new();
        sandbox.unset("PCC_SIZE");
        for (name, value) in settings {
            sandbox.set(name, value);
        }
        let (plain, preloaded) = sandbox.run_both(&probe().scenario("measure_stack"));
        let [without, with] =
            [plain, preloaded].map(|run| run.success().stdout.trim().parse::<u64>().unwrap());
        assert!(with < without + 6144, "{with} bytes with {settings:?}");
        let reports = sandbox.take_reports();
        assert!(reports.total("reads") >= 2 * PASS, "{reports}");
    }
}
