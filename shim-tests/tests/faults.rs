//! System calls that fail or kill, and limits on resources.

use pcc_shim_tests::{PASS, Probe, Sandbox, run, scenarios};

scenarios! { "faults":
    a_filter_may_refuse_io_uring => PASS;
    a_filter_may_kill_for_io_uring => PASS;
    a_filter_may_kill_for_cachestat => PASS;
    a_killing_filter_may_come_after_the_first_read => PASS;
    the_strict_seccomp_mode_may_follow_cached_reads => PASS;
    a_filter_may_kill_for_calls_that_the_library_needs => PASS;
}

#[test]
fn where_o_direct_is_refused_reads_are_served_and_the_report_says_so() {
    let scenario = Probe::build("faults").scenario("refuse_o_direct_at_open");
    let reports = Sandbox::new().compare(&scenario);
    reports.assert_hits(PASS);
    assert!(reports.total("buffered") > 0, "{reports}");
}

/// The error 0 makes a read return no bytes.
#[test]
fn the_program_does_not_see_the_librarys_own_reads_fail() {
    for error in [libc::EINVAL, libc::EIO, libc::EINTR, libc::ENOMEM, 0] {
        let probe = Probe::build("faults");
        let scenario = probe.scenario_with("fail_the_librarys_reads", &[&error.to_string()]);
        let reports = Sandbox::new().compare(&scenario);
        assert!(reports.total("reads") > 0, "{reports}");
        if error == libc::EINVAL {
            reports.assert_hits(PASS);
            assert!(reports.total("buffered") > 0, "{reports}");
        }
    }
}

#[test]
fn read_errors_reach_the_program_and_leave_its_offset_and_the_cache_sound() {
    for error in [libc::EIO, libc::EINTR, libc::ENOMEM, libc::EAGAIN, 0] {
        let sandbox = Sandbox::new();
        let scenario =
            Probe::build("faults").scenario_with("fail_all_reads", &[&error.to_string()]);
        sandbox.compare(&scenario).assert_hits(PASS);
        let afterwards = Probe::build("tools").scenario_with("show_files_twice", &["other"]);
        sandbox.compare(&afterwards).assert_hits(PASS);
    }
}

const SYS_CACHESTAT: i64 = 451;

/// Calls that the library may make and a plain reader does not.
const FAULTS: [(i64, i32); 24] = [
    (libc::SYS_open, libc::ENFILE),
    (libc::SYS_openat, libc::ENFILE),
    (libc::SYS_openat, libc::EINTR),
    (libc::SYS_fstat, libc::EIO),
    (libc::SYS_newfstatat, libc::ENOMEM),
    (libc::SYS_statx, libc::ENOSYS),
    (libc::SYS_fstatfs, libc::EIO),
    (libc::SYS_lseek, libc::EINVAL),
    (libc::SYS_fcntl, libc::ENOLCK),
    (libc::SYS_flock, libc::ENOLCK),
    (libc::SYS_ioctl, libc::ENOTTY),
    (libc::SYS_mmap, libc::ENOMEM),
    (libc::SYS_mprotect, libc::EACCES),
    (libc::SYS_madvise, libc::EINVAL),
    (libc::SYS_mincore, libc::EAGAIN),
    (libc::SYS_ftruncate, libc::EFBIG),
    (libc::SYS_fallocate, libc::ENOSPC),
    (libc::SYS_fallocate, libc::EOPNOTSUPP),
    (libc::SYS_fallocate, libc::EINTR),
    (libc::SYS_linkat, libc::EPERM),
    (libc::SYS_fadvise64, libc::ENOSYS),
    (libc::SYS_preadv2, libc::ENOSYS),
    (libc::SYS_futex, libc::ENOSYS),
    (SYS_CACHESTAT, libc::ENOSYS),
];

fn fail_each_call(moment: &str) {
    let mut sandbox = Sandbox::new();
    let afterwards = Probe::build("tools").scenario_with("show_files_twice", &["data", "other"]);
    for (call, error) in FAULTS {
        eprintln!("system call {call} fails with {error}");
        sandbox.set("PCC_CACHE", &format!("{call}-{error}"));
        pcc_shim_tests::evict(&sandbox.folder());
        let arguments = [&call.to_string(), &error.to_string(), moment];
        let scenario = Probe::build("faults").scenario_with("fail_one_call", &arguments);
        let outcome = run(&mut sandbox.preloaded(&scenario)).success();
        let is_warning = |line: &str| line.starts_with("pcc: ");
        assert!(outcome.stderr.lines().all(is_warning), "{outcome}");
        sandbox.take_reports();
        sandbox.compare(&afterwards).assert_hits(2 * PASS);
        for segment in sandbox.segments() {
            std::fs::remove_file(segment).unwrap();
        }
    }
}

#[test]
fn any_call_may_fail_while_the_cache_is_created() {
    fail_each_call("new");
}

#[test]
fn any_call_may_fail_once_the_cache_is_in_use() {
    fail_each_call("attached");
}

#[test]
fn a_limit_on_file_size_does_not_kill_the_program() {
    let scenario = Probe::build("faults").scenario("limit_file_size");
    let reports = Sandbox::new().compare_with_warning(&scenario, "uncached");
    assert_eq!(reports.hits(), 0);
}

#[test]
fn a_cache_too_large_for_the_address_space_is_done_without() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "48M");
    let scenario = Probe::build("faults").scenario("limit_address_space");
    assert_eq!(
        sandbox.compare_with_warning(&scenario, "uncached").hits(),
        0
    );
}
