//! Processes, threads, signals and unusual stacks.

use pcc_shim_tests::{BLOCK, PASS, Probe, Sandbox, pattern, scenarios};

scenarios! { "processes":
    a_vfork_child_leaves_its_parents_descriptors_alone => 2 * PASS;
    a_vfork_childs_exit_does_not_end_its_parents_caching => PASS;
    spawned_programs_share_the_cache => PASS;
    a_child_reads_on_after_its_parent_has_gone => PASS;
    a_failed_exec_changes_nothing => PASS;
    the_child_of_a_raw_fork_is_served => 2 * PASS;
    a_daemon_loses_its_stdin_and_keeps_its_cache => PASS;
    every_kind_of_exec_passes_its_arguments_on => PASS;
    the_library_has_no_threads_children_or_handlers => PASS;
    exit_handlers_and_thread_destructors_are_served => 3 * PASS;
}

scenarios! { "threads":
    a_thread_blocked_in_read_can_be_cancelled => 3 * PASS;
    a_cached_read_is_a_cancellation_point => PASS;
    the_smallest_stack_is_enough => PASS;
    short_lived_threads_leak_nothing => 2000;
    hundreds_of_threads_are_served_at_once => 1200;
    reads_leave_dlerror_alone => PASS;
    a_thread_is_served_after_the_first_has_ended => PASS;
    the_child_of_a_later_thread_is_served => PASS;
}

scenarios! { "signals":
    hits_go_on_after_a_handler_jumps_out_of_hits => 2 * PASS;
    a_signal_still_interrupts_a_read_from_a_pipe => PASS;
}

scenarios! { "stacks":
    generated_code_is_served => PASS;
    coroutines_are_served => 5 * PASS;
    a_signal_stack_is_served => PASS;
    a_wrong_unwind_table_is_harmless => PASS;
    a_very_deep_stack_is_served => PASS;
}

#[test]
fn programs_are_served_however_they_were_built() {
    let no_tables = ["-fno-asynchronous-unwind-tables", "-Wl,--no-eh-frame-hdr"];
    for flags in [no_tables, ["-no-pie", "-Wl,--build-id=none"]] {
        let scenario = Probe::build_with("tools.c", &flags).scenario("read_twice");
        Sandbox::new().compare(&scenario).assert_hits(PASS);
    }
}

/// Runs a scenario of `busy.h`, on a file twice the size of the cache.
#[track_caller]
fn compare_while_missing(probe: &str, scenario: &str, arguments: &[&str]) {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M");
    sandbox.write("large", &pattern(2, 2048 * BLOCK));
    let reports = sandbox.compare(&Probe::build(probe).scenario_with(scenario, arguments));
    reports.assert_hits(PASS);
    assert!(reports.total("misses") >= PASS, "{reports}");
}

#[test]
fn a_process_may_fork_beside_reading_threads() {
    compare_while_missing("processes", "fork_beside_reading_threads", &[]);
}

#[test]
fn a_process_may_fork_during_a_read() {
    compare_while_missing("processes", "fork_during_a_read", &[]);
}

#[test]
fn a_process_may_exit_beside_reading_threads() {
    compare_while_missing("processes", "exit_beside_reading_threads", &[]);
}

#[test]
fn cancelled_readers_leave_nothing_behind() {
    compare_while_missing("threads", "cancel_busy_readers", &[]);
}

#[test]
fn libraries_may_come_and_go_while_threads_read() {
    let library = Probe::build_with("early_reader.c", &["-shared", "-fPIC"]);
    compare_while_missing("threads", "load_libraries_beside_readers", &[&library.path]);
}

#[test]
fn a_handler_may_read_during_a_read() {
    compare_while_missing("signals", "a_handler_may_read_during_a_read", &[]);
}

#[test]
fn a_handler_gets_the_lowest_free_descriptor() {
    compare_while_missing("signals", "a_handler_gets_the_lowest_free_descriptor", &[]);
}

#[test]
fn caching_goes_on_after_a_handler_jumps_out_of_reads() {
    let scenario = "caching_goes_on_after_a_handler_jumps_out_of_reads";
    compare_while_missing("signals", scenario, &[]);
}

scenarios! { "moves":
    a_descriptor_outlives_its_segment => PASS;
    a_dup2_during_a_miss_poisons_nothing => PASS;
    a_child_hits_from_its_first_read => PASS;
    mlockall_does_not_lock_the_segment => PASS;
}

#[test]
fn hits_go_on_after_a_jump_under_a_policy_that_never_unwinds() {
    let scenario = "hits_go_on_after_a_handler_jumps_out_of_hits";
    pcc_shim_tests::compare_scenario("signals", scenario, 2 * PASS, &[("PCC_POLICY", "lru")]);
}
