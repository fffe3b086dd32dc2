//! The thread that watches mapped files cannot be seen through libc. Each scenario checks in `/proc`
//! that it is there.

use pcc_shim_tests::{Probe, Sandbox, is_root};

fn compare_with(settings: &[(&str, &str)], scenario: &str, arguments: &[&str]) {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_SIZE");
    for (variable, value) in settings {
        sandbox.set(variable, value);
    }
    sandbox.compare(&Probe::build("watcher").scenario_with(scenario, arguments));
}

macro_rules! unseen {
    ($($name:ident $(if $need:ident)?,)*) => {$(
        #[test]
        fn $name() {
            $(if !$need() {
                return;
            })?
            compare_with(&[], stringify!($name), &[]);
        }
    )*};
}

unseen! {
    libc_takes_the_process_for_single_threaded,
    descriptors_and_locks_are_the_programs_alone,
    so_they_are_without_close_range,
    a_child_has_no_watcher_until_it_maps,
    exec_ends_it,
    the_process_ends_when_its_own_threads_do,
    namespaces_can_be_made_and_entered,
    no_thread_keeps_old_credentials if is_root,
    no_thread_escapes_a_new_filter,
    the_strict_mode_kills_nobody,
    a_filter_that_kills_a_thread_ends_the_process,
    it_leaves_when_it_is_signalled,
    a_hole_stays_the_programs,
    signals_wait_for_the_programs_threads,
    threads_start_and_stop_it_at_once,
}

#[test]
fn settings_keep_it_from_starting() {
    for setting in [
        ("PCC_MAPS", "off"),
        ("PCC_SYSCALLS", "basic"),
        ("PCC_SPILL", "off"),
        ("PCC_EXCLUDE", "*/hollow"),
    ] {
        compare_with(&[setting], "none_starts", &[]);
    }
}

#[test]
fn under_an_unknown_filter_it_starts_only_beside_the_programs_own_threads() {
    for scenario in ["none_starts", "mapped_beside_a_thread"] {
        compare_with(&[], "under_an_unknown_filter", &[scenario]);
    }
}
