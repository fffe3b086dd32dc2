//! A child that cannot use the library runs as it would without pcc, silently.

use std::fs;

use pcc_shim_tests::{PASS, Probe, Sandbox, has_program, library, run, skip, text_of};

use crate::probe;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/probes/foreign.c");

/// A sandbox with the program `foreign`, and its path.
fn with_foreign_program(compiler: &str) -> Option<(Sandbox, String)> {
    let sandbox = Sandbox::new();
    let script = format!("{compiler} '{SOURCE}' -o foreign && ./foreign");
    if !run(&mut sandbox.plain(&["sh", "-c", &script]))
        .status
        .success()
    {
        skip(&format!("programs of `{compiler}` do not build or run"));
        return None;
    }
    let path = text_of(&sandbox.twin_folder().join("foreign"));
    Some((sandbox, path))
}

#[track_caller]
fn assert_children_run(sandbox: &Sandbox, path: &str) {
    let reports = sandbox.compare(&probe().scenario_with("start_children", &[path]));
    // The parent keeps the library for its next program.
    reports.of_program("hosts").assert_hits(PASS);
}

#[test]
fn a_musl_program_runs() {
    if has_program("musl-gcc")
        && let Some((sandbox, path)) = with_foreign_program("musl-gcc -D_LARGEFILE64_SOURCE")
    {
        assert_children_run(&sandbox, &path);
    }
}

#[test]
fn a_32_bit_program_runs_also_as_a_scripts_interpreter() {
    if let Some((mut sandbox, path)) = with_foreign_program("cc -m32") {
        assert_children_run(&sandbox, &path);
        sandbox.prepare(&format!("echo '#! {path} word' >script; chmod +x script"));
        let reports = sandbox.compare(&["sh", "-ec", "./script; cksum other other"]);
        reports.assert_hits(PASS);
    }
}

#[test]
fn children_run_where_the_library_is_out_of_reach() {
    let mut sandbox = Sandbox::new();
    let copy = text_of(&sandbox.folder().join("libpcc.so"));
    sandbox.set("LD_PRELOAD", &copy);
    let child = Probe::build("foreign");
    let scenario =
        probe().scenario_with("start_children_without_the_library", &[&child.path, &copy]);
    let [plain, preloaded] =
        [sandbox.plain(&scenario), sandbox.preloaded(&scenario)].map(|mut command| {
            fs::copy(library(), &copy).unwrap();
            run(&mut command).success()
        });
    preloaded.assert_same_as(&plain);
    sandbox.take_reports().assert_hits(PASS);
}
