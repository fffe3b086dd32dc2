//! Start-up, and the other libraries in the process.

use pcc_shim_tests::{PASS, Probe, Sandbox, library, run, system_library};

#[test]
fn errno_is_zero_in_main() {
    let sandbox = Sandbox::new();
    let scenario = Probe::build("tools").scenario("read_twice");
    let outcome = run(&mut sandbox.preloaded(&scenario)).success();
    assert!(
        outcome.stdout.starts_with("errno_at_start = 0,"),
        "{outcome}"
    );
    sandbox.take_reports().assert_hits(PASS);
}

#[test]
fn reads_before_the_librarys_constructor_are_served() {
    let early = Probe::build_with("early_reader.c", &["-shared", "-fPIC"]);
    let probe = Probe::build_with("tools.c", &["-Wl,--no-as-needed", &early.path]);
    let reports = Sandbox::new().compare(&probe.scenario("read_once"));
    reports.assert_hits(2 * PASS);
    assert_eq!(reports.0.len(), 1, "{reports}");
}

#[test]
fn a_malloc_that_reads_under_its_own_lock_is_never_re_entered() {
    let probe = Probe::build_with("own_malloc.c", &["-fno-builtin"]);
    let reports = Sandbox::new().compare(&probe.scenario("allocate"));
    reports.assert_hits(2 * PASS);
}

fn compare_in_both_orders(neighbour: &str, flags: &[&str]) {
    let Some(neighbour) = system_library(neighbour) else {
        return;
    };
    let scenarios = [
        Probe::build_with("names.c", flags).scenario("read_is_served"),
        Probe::build_with("names.c", flags).scenario("fread_is_served"),
        Probe::build_with("processes.c", flags)
            .scenario("exit_handlers_and_thread_destructors_are_served"),
    ];
    for order in [[library(), neighbour.clone()], [neighbour, library()]] {
        let mut sandbox = Sandbox::new();
        sandbox.set("LD_PRELOAD", &order.join(":"));
        for scenario in &scenarios {
            sandbox.compare(scenario).assert_hits(PASS);
        }
    }
}

#[test]
fn jemalloc_may_be_preloaded_too() {
    compare_in_both_orders("libjemalloc.so.2", &[]);
}

#[test]
fn tcmalloc_may_be_preloaded_too() {
    compare_in_both_orders("libtcmalloc_minimal.so.4", &[]);
}

#[test]
fn libeatmydata_may_be_preloaded_too() {
    compare_in_both_orders("libeatmydata.so.1", &[]);
}

#[test]
fn address_sanitizer_may_be_preloaded_too() {
    compare_in_both_orders("libasan.so", &["-fsanitize=address"]);
}

#[test]
fn a_program_linked_with_address_sanitizer_is_served() {
    if system_library("libasan.so").is_some() {
        let probe = Probe::build_with("names.c", &["-fsanitize=address"]);
        let reports = Sandbox::new().compare(&probe.scenario("read_is_served"));
        reports.assert_hits(PASS);
    }
}

#[test]
fn the_library_may_be_listed_twice() {
    let mut sandbox = Sandbox::new();
    let copy = sandbox.folder().join("libpcc.so");
    std::fs::copy(library(), &copy).unwrap();
    sandbox.set("LD_PRELOAD", &format!("{}:{}", library(), copy.display()));
    for scenario in ["read_is_served", "fread_is_served"] {
        let reports = sandbox.compare(&Probe::build("names").scenario(scenario));
        reports.assert_hits(PASS);
    }
}
