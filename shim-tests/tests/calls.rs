//! Each name of each call, its arguments, and the descriptors and offsets that it works on.

use pcc_shim_tests::{PASS, Probe, Sandbox, has_program, scenarios};

scenarios! { "names":
    every_name_of_open_is_served => 8 * PASS;
    read_is_served => PASS;
    fortified_read_is_served => PASS;
    pread_is_served => PASS;
    pread64_is_served => PASS;
    fortified_pread_is_served => PASS;
    fortified_pread64_is_served => PASS;
    readv_is_served => PASS;
    preadv_is_served => PASS;
    preadv64_is_served => PASS;
    preadv2_is_served => PASS;
    preadv64v2_is_served_at_the_file_offset => PASS;
    fread_is_served => PASS;
    fread_unlocked_is_served => PASS;
    fortified_fread_is_served => PASS;
    fgets_is_served => PASS;
    getc_is_served => PASS;
    getline_is_served => PASS;
    fortified_calls_still_abort => PASS;
}

#[test]
fn wide_streams_are_served() {
    let mut sandbox = Sandbox::new();
    sandbox.write("text", "añ€\n".repeat(40_000).as_bytes());
    let scenario = Probe::build("names").scenario("wide_streams_are_served");
    sandbox.compare(&scenario).assert_hits(PASS);
}

#[test]
fn cpp_streams_are_served_also_in_destructors() {
    if has_program("c++") {
        let probe = Probe::build_with("streams.cc", &[]);
        Sandbox::new().compare(&[probe.path]).assert_hits(3 * PASS);
    }
}

scenarios! { "arguments":
    open_passes_its_mode_on => PASS;
    a_file_without_a_name_is_served => PASS;
    any_offset_length_and_alignment_works => 10 * PASS;
    reads_stop_at_an_end_inside_a_block => PASS;
    holes_and_offsets_past_4_gib_are_served => 20;
    wrong_arguments_get_the_kernels_errors => PASS - 1;
    descriptors_that_cannot_read_get_no_cached_bytes => 4 * PASS;
    a_programs_own_o_direct_keeps_its_rules => PASS;
}

scenarios! { "descriptors":
    open_gives_the_lowest_free_number => 2 * PASS;
    dup2_may_take_any_number => 10 * PASS;
    every_kind_of_duplicate_is_served => 5 * PASS;
    close_frees_the_number => 3 * PASS;
    closefrom_frees_the_number => 3 * PASS;
    close_range_frees_the_number => 3 * PASS;
    fclose_frees_the_number => 3 * PASS;
    a_raw_close_frees_the_number => 3 * PASS;
    close_range_may_only_mark_descriptors => PASS;
    freopen_changes_the_file_behind_a_number => 2 * PASS;
    a_stream_opened_for_writing_gets_no_cached_bytes => PASS;
    the_highest_limit_on_descriptors_costs_nothing => PASS;
    reads_work_with_no_descriptor_to_spare => PASS;
}

#[test]
fn caching_starts_once_a_descriptor_is_free() {
    let probe = Probe::build("descriptors");
    let scenario = probe.scenario("the_first_read_may_find_no_descriptor_to_spare");
    Sandbox::new().compare(&scenario).assert_hits(PASS);
}

scenarios! { "offsets":
    duplicates_share_an_offset => PASS;
    fork_and_exec_share_an_offset => 30;
    read_lseek_write_and_stdio_mix => PASS;
    a_stream_seeks_in_cached_data => 4 * PASS;
    appending_moves_the_offset_to_the_end => PASS;
    racing_readers_get_each_byte_once => 10 * PASS;
    racing_readers_of_a_writable_descriptor_get_each_byte_once => 10 * PASS;
}

scenarios! { "locks":
    reads_keep_a_write_lock => PASS;
    reads_keep_a_read_lock => PASS;
    reads_keep_a_lock_taken_through_another_descriptor => PASS;
    reads_keep_a_lock_taken_by_lockf => PASS;
    reads_keep_a_lock_taken_by_a_raw_call => PASS;
    a_lock_survives_exec_and_the_reads_after_it => PASS;
    closing_another_file_keeps_the_lock => PASS;
    a_lock_taken_beside_a_missing_thread_is_kept => PASS;
    a_lease_can_be_taken_after_reads => PASS;
    reads_do_not_break_a_lease => PASS;
}
