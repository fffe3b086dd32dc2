//! A cache is its user's alone.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;

use pcc_shim_tests::{PASS, Probe, Sandbox, is_root, run, scenarios};

scenarios! { "privacy":
    the_segment_stays_out_of_core_dumps => PASS;
    no_copy_of_cached_data_is_in_memory_that_would_be_dumped => PASS;
    setting_the_same_user_keeps_the_cache => PASS;
}

#[test]
fn a_cache_of_process_scope_stays_out_of_core_dumps() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SCOPE", "process");
    let probe = Probe::build("privacy");
    let scenario = probe.scenario("no_copy_of_cached_data_is_in_memory_that_would_be_dumped");
    sandbox.compare(&scenario).assert_hits(PASS);
}

#[test]
fn a_segment_has_mode_0600_under_any_umask() {
    let scenario = Probe::build("tools").scenario("read_twice");
    for umask in ["000", "277"] {
        let sandbox = Sandbox::new();
        sandbox.take_reports();
        let script = format!("umask {umask}; exec \"$@\"");
        let command = ["sh", "-c", &script, "sh", &scenario[0], &scenario[1]];
        sandbox.compare(&command).assert_hits(PASS);
        let mode = sandbox.segment().metadata().unwrap().mode();
        assert_eq!(mode & 0o7777, 0o600, "under umask {umask}");
    }
}

/// After `spoil`, a warm segment must be neither read nor written.
#[track_caller]
fn assert_refused(cause: &str, spoil: impl FnOnce(&Path)) {
    let sandbox = Sandbox::new();
    let scenario = Probe::build("tools").scenario("read_twice");
    sandbox.compare(&scenario).assert_hits(PASS);
    let segment = sandbox.segment();
    spoil(&segment);
    let before = fs::read(&segment).unwrap();
    assert_eq!(sandbox.compare_with_warning(&scenario, cause).hits(), 0);
    assert!(fs::read(&segment).unwrap() == before);
}

#[test]
fn a_segment_that_is_a_symlink_is_refused() {
    assert_refused("link", |segment| {
        let moved = segment.with_file_name("moved");
        fs::rename(segment, &moved).unwrap();
        symlink(moved, segment).unwrap();
    });
}

#[test]
fn a_segment_that_is_open_to_others_is_refused() {
    for mode in [0o640, 0o620, 0o604, 0o602] {
        assert_refused("other", |segment| {
            fs::set_permissions(segment, Permissions::from_mode(mode)).unwrap();
        });
    }
}

#[test]
fn a_segment_of_another_user_is_refused() {
    if is_root() {
        assert_refused("user", |segment| chown(segment, Some(65534), None).unwrap());
    }
}

/// The children cannot write their reports once they have dropped root, and may say so.
fn run_as_root(scenario: &str) {
    if is_root() {
        let sandbox = Sandbox::new();
        run(&mut sandbox.preloaded(&Probe::build("privacy").scenario(scenario))).success();
        sandbox.take_reports().assert_hits(PASS);
    }
}

#[test]
fn a_process_that_changes_its_user_lets_go_of_the_segment_and_reads_on() {
    run_as_root("change_user");
}

#[test]
fn the_user_may_change_while_another_thread_reads() {
    run_as_root("change_user_beside_a_reader");
}
