//! Random file operations by several processes, against the same on a plain copy.
//!
//! `RANDOM_SEEDS=100` tries more seeds.

use pcc_shim_tests::{Probe, Sandbox, pattern, side_by_side};

/// A cache too small for the files, one that holds them, and blocks larger than most reads.
const SHAPES: [[&str; 2]; 3] = [["1M", "4K"], ["16M", "4K"], ["4M", "64K"]];

fn agrees_with_a_plain_copy(modes: [&str; 3]) {
    let seeds = std::env::var("RANDOM_SEEDS").map_or(3, |count| count.parse().unwrap());
    let agrees = |seed: usize| {
        let [size, block_size] = SHAPES[seed % SHAPES.len()];
        println!("seed {seed}");
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_SIZE", size)
            .set("PCC_BLOCK_SIZE", block_size);
        for name in ["a", "b", "c"] {
            sandbox.write(name, &pattern(name.as_bytes()[0].into(), 1_000_000));
        }
        let seed = format!("{seed}");
        let arguments = [&[&seed, "1500"], &modes[..]].concat();
        let scenario = Probe::build("random_operations").scenario_with("take_turns", &arguments);
        sandbox.compare(&scenario).assert_hits(50);
        sandbox.assert_sound();
        for name in ["a", "b", "c"] {
            let [with, without] = [sandbox.folder(), sandbox.twin_folder()]
                .map(|folder| std::fs::read(folder.join(name)).unwrap());
            assert!(with == without, "the file {name} differs");
        }
    };
    for first in (0..seeds).step_by(SHAPES.len()) {
        side_by_side(first..seeds.min(first + SHAPES.len()), agrees);
    }
}

#[test]
fn strict_processes_see_what_plain_ones_do() {
    agrees_with_a_plain_copy(["strict"; 3]);
}

#[test]
fn open_processes_see_what_plain_ones_do() {
    agrees_with_a_plain_copy(["open"; 3]);
}

#[test]
fn processes_of_both_modes_on_one_cache_see_what_plain_ones_do() {
    agrees_with_a_plain_copy(["open", "strict", "open"]);
}
