//! How many requests the disk gets, and for how many bytes.

use pcc_shim_tests::{BLOCK, Probe, Reports, Sandbox, pattern};

const BLOCKS: u64 = 3000;

fn with_large_file() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox
        .set("PCC_SIZE", "64M")
        .write("large", &pattern(0, BLOCKS * BLOCK));
    sandbox
}

fn step_through(sandbox: &Sandbox, first: u64, step: i64, count: u64) -> Reports {
    let words = [first.to_string(), step.to_string(), count.to_string()];
    let words = words.each_ref().map(String::as_str);
    sandbox.compare(&Probe::build("gaps").scenario_with("step_through", &words))
}

#[test]
fn a_scan_over_scattered_cached_blocks_makes_no_request_for_each_gap() {
    for direct in ["on", "off"] {
        let mut sandbox = with_large_file();
        sandbox.set("PCC_DIRECT", direct);
        let backwards = step_through(&sandbox, BLOCKS - 1, -3, BLOCKS / 3);
        assert_eq!(backwards.total("disk_bytes"), BLOCKS / 3 * BLOCK);
        let scan = step_through(&sandbox, 0, 1, BLOCKS);
        assert_eq!(scan.hits(), BLOCKS / 3);
        assert!(scan.total("disk_reads") < BLOCKS / 60, "{scan}");
        sandbox.assert_sound();
    }
}

#[test]
fn a_scan_with_short_gaps_is_read_ahead_and_one_with_long_gaps_is_not() {
    let dense = step_through(&with_large_file(), 1, 2, BLOCKS / 2);
    assert_eq!(dense.total("misses"), BLOCKS / 2);
    assert!(dense.total("disk_reads") < BLOCKS / 60, "{dense}");
    let sparse = step_through(&with_large_file(), 1, 8, BLOCKS / 8);
    assert_eq!(sparse.total("disk_bytes"), BLOCKS / 8 * BLOCK);
}
