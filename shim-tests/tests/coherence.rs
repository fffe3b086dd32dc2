//! `open` coherence, deleted files and deleted caches. `writers.rs` has the rest of `strict`.

use pcc_shim_tests::{BLOCK, PASS, Probe, Sandbox, run, scenarios, side_by_side};

scenarios! { "coherence":
    another_process_s_write_is_seen_at_once => PASS - 1, PCC_COHERENCE = "open";
    an_outside_write_is_seen_at_the_next_open => PASS, PCC_COHERENCE = "open";
    an_outside_write_is_seen_at_the_next_flock => PASS, PCC_COHERENCE = "open";
    an_outside_write_is_seen_at_the_next_posix_lock => PASS, PCC_COHERENCE = "open";
    an_outside_write_is_seen_at_a_read_past_the_end => PASS, PCC_COHERENCE = "open";
}

fn sandbox_in(coherence: &str) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_COHERENCE", coherence);
    sandbox
}

#[test]
fn every_kind_of_write_through_libc_is_seen_at_once_in_open_mode() {
    let scenarios = [
        "write_is_seen",
        "pwrite_is_seen",
        "pwritev_is_seen",
        "a_direct_write_is_seen",
        "a_write_through_stdio_is_seen",
        "a_write_past_the_end_is_seen",
        "shrinking_is_seen",
        "shrinking_and_growing_back_is_seen",
        "opening_with_o_trunc_is_seen",
        "a_punched_hole_is_seen",
        "a_collapsed_range_is_seen",
        "allocated_space_is_seen",
        "copy_file_range_is_seen",
        "sendfile_is_seen",
        "splice_is_seen",
        "a_new_file_with_an_old_inode_number_has_its_own_bytes",
    ];
    side_by_side(scenarios, |scenario| {
        println!("{scenario}");
        let reports = sandbox_in("open").compare(&Probe::build("writers").scenario(scenario));
        reports.assert_hits(PASS + 2);
    });
}

#[test]
fn a_write_leaves_the_rest_cached_for_other_processes_only_in_open_mode() {
    let probe = Probe::build("coherence");
    let [strict, open] = ["strict", "open"].map(|coherence| {
        let sandbox = sandbox_in(coherence);
        sandbox.compare(&probe.scenario("show_data"));
        sandbox.compare(&probe.scenario("write_one_block"));
        sandbox.compare(&probe.scenario("show_data"))
    });
    assert_eq!(strict.hits(), 0, "{strict}");
    open.assert_hits(PASS - 1);
}

#[test]
fn a_deleted_file_s_blocks_are_given_up() {
    for coherence in ["strict", "open"] {
        for deletion in [
            "rm data",
            "unlink data",
            "touch new; mv new data",
            ": >data",
        ] {
            let sandbox = sandbox_in(coherence);
            sandbox.compare(&["sha256sum", "data", "other"]);
            assert_eq!(sandbox.statistic("resident_bytes"), 2 * PASS * BLOCK);
            sandbox.compare(&["sh", "-ec", deletion]);
            let left = sandbox.statistic("resident_bytes");
            assert_eq!(left, PASS * BLOCK, "{deletion} in {coherence} mode");
        }
    }
}

#[test]
fn a_reader_and_a_writer_move_to_a_new_cache_when_theirs_is_removed() {
    for coherence in ["strict", "open"] {
        for removal in [r#""$pcc" drop >/dev/null"#, r#"rm -f "$PCC_DIR"/pcc-*"#] {
            let sandbox = sandbox_in(coherence);
            let probe = Probe::build("coherence");
            let scenario = probe.scenario_with("read_and_write_across_removals", &[removal]);
            let pcc = sandbox.pcc(&[]);
            let outcome = run(sandbox.preloaded(&scenario).env("pcc", pcc.get_program()));
            assert_eq!(outcome.success().stderr, "");
            sandbox.take_reports().assert_hits(PASS);
            sandbox.assert_sound();
        }
    }
}
