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

#[test]
fn perl_may_free_its_environment_after_the_library_has_left_it() {
    // Landlock's call fails here, and the library withdraws all the same.
    let script = r#"$ENV{X} = 1; syscall(446, -1, 0); system('echo "[$LD_PRELOAD]"')"#;
    if has_program("perl") {
        let sandbox = Sandbox::new();
        let outcome = run(&mut sandbox.preloaded(&["perl", "-e", script])).success();
        assert_eq!(outcome.stdout, "[]\n");
    }
}

#[test]
fn a_script_that_starts_itself_keeps_its_lock_on_itself() {
    let script = "#!/usr/bin/env python3
import fcntl, os, sys
own = open(sys.argv[0], 'rb')
if sys.argv[1:]:
    print(any(f' {os.getppid()} ' in line for line in open('/proc/locks')))
else:
    fcntl.lockf(own, fcntl.LOCK_SH)
    os.waitpid(os.posix_spawn(sys.argv[0], [sys.argv[0], 'child'], os.environ), 0)
";
    if has_program("python3") {
        let mut sandbox = Sandbox::new();
        sandbox
            .write("script", script.as_bytes())
            .prepare("chmod +x script");
        let outcome = run(&mut sandbox.preloaded(&["./script"])).success();
        assert_eq!(outcome.stdout, "True\n");
    }
}
