//! Other projects' test suites under the preload, for `make conformance`.
//!
//! Each runs in both coherence modes with a small and a large cache, and prints what it got.

use std::fs;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use pcc_shim_tests::{Reports, Sandbox, announce, has_program, library, skip, start, text_of};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(600);
const NOBODY: u32 = 65534;

#[derive(Clone, Copy)]
struct Setup {
    coherence: &'static str,
    size: &'static str,
}

impl Setup {
    fn sandbox(self) -> Sandbox {
        let mut sandbox = Sandbox::new();
        sandbox
            .set("PCC_COHERENCE", self.coherence)
            .set("PCC_SIZE", self.size);
        sandbox
    }

    fn print(self, suite: &str, reports: &Reports) {
        let Self { coherence, size } = self;
        let [reads, hits, misses, bypassed] =
            ["reads", "hits", "misses", "bypassed"].map(|field| reports.total(field));
        let percent = 100.0 * hits as f64 / (hits + misses).max(1) as f64;
        announce(&format!(
            "{suite:<10} {coherence:<6} {size:>4}: {reads:>7} reads, {bypassed:>7} bypassed, \
             {hits:>7} hits ({percent:.1}% of the blocks that were not bypassed)"
        ));
        assert!(reads > 0, "{suite} did not run under the preload");
    }

    /// Runs a shell command, and gives its stdout.
    fn run(self, suite: &str, command: &str) -> String {
        let sandbox = self.sandbox();
        let running = start(&mut sandbox.preloaded(&["sh", "-ec", command]));
        let outcome = running.finish_within(PATIENCE);
        assert!(outcome.status.success(), "{}\n{outcome}", outcome.stdout);
        self.print(suite, &sandbox.take_reports());
        if !sandbox.segments().is_empty() {
            sandbox.assert_sound();
        }
        outcome.stdout
    }
}

fn cpython(setup: Setup) {
    let has_tests = std::process::Command::new("/usr/bin/python3")
        .args(["-c", "import test.test_os"])
        .output();
    if !has_tests.is_ok_and(|output| output.status.success()) {
        return skip("the test suite of /usr/bin/python3 is not installed");
    }
    setup.run(
        "cpython",
        "/usr/bin/python3 -m test -j2 -W -i '*TestSendfile*' test_subprocess test_io test_os \
         test_fileio test_posix test_mmap test_fcntl test_shutil",
    );
}

fn fio(setup: Setup) {
    if has_program("fio") {
        setup.run(
            "fio",
            "fio --name=v --filename=f.dat --size=64m --rw=randrw --bsrange=512-64k --bs_unaligned \
             --ioengine=psync --verify=crc32c --verify_fatal=1 --verify_backlog=64",
        );
    }
}

fn stress_ng(setup: Setup) {
    if has_program("stress-ng") {
        setup.run(
            "stress-ng",
            "stress-ng --temp-path . --verify --hdd 1 --hdd-bytes 32m --readahead 1 \
             --readahead-bytes 32m --seek 1 --seek-size 32m --copy-file 1 --copy-file-bytes 128m \
             --lockf 1 --fcntl 1 -t 5",
        );
    }
}

fn fsx(setup: Setup) {
    if has_program("fsx") {
        setup.run("fsx", "fsx -N 10000 -S 1 fsx.dat");
    }
}

fn sqlite(setup: Setup) {
    if has_program("sqlite3") {
        let output = setup.run(
            "sqlite",
            "sqlite3 t.db 'pragma journal_mode=wal; pragma cache_size=10;
             create table t(a primary key,b);
             insert into t select value,randomblob(200) from generate_series(1,200000);
             update t set b=randomblob(200) where a%7=0; vacuum; pragma integrity_check;'",
        );
        assert_eq!(output, "wal\nok\n");
    }
}

fn postgres(setup: Setup) {
    if !has_program("pgbench") || !has_program("pgrep") {
        return;
    }
    // The server refuses to be root, and another user may not be able to reach the build.
    let folder = TempDir::with_prefix_in("shim-test-", "/var/tmp").unwrap();
    let inside = |name| text_of(&folder.path().join(name));
    fs::copy(library(), inside("libpcc.so")).unwrap();
    let mut sandbox = setup.sandbox();
    sandbox.set("PCC_REPORT", &inside("reports"));
    let script = include_str!("../suites/postgres.sh");
    let mut command = sandbox.plain(&["sh", "-c", script, "postgres.sh", &inside("libpcc.so")]);
    command.current_dir(&folder).env("HOME", folder.path());
    if rustix::process::geteuid().is_root() {
        for path in [folder.path(), &sandbox.segment_folder()] {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    start(&mut command).finish_within(PATIENCE).success();
    let [all, pgbench] = ["reports", "pgbench-reports"]
        .map(|name| Reports::parse(&fs::read_to_string(inside(name)).unwrap()));
    setup.print("postgres", &all);
    setup.print("  pgbench", &pgbench);
    if (setup.coherence, setup.size) == ("open", "256M") {
        // By bytes, so that a bypassed read counts against the cache.
        let share = pgbench.total("hit_bytes") as f64 / pgbench.total("bytes") as f64;
        assert!(pgbench.hit_ratio().min(share) >= 0.8, "{pgbench}");
    }
}

macro_rules! suites {
    ($($suite:ident),*) => {$(
        mod $suite {
            suites!($suite: passes_in_strict_mode_with_4_mib, "strict", "4M");
            suites!($suite: passes_in_strict_mode_with_256_mib, "strict", "256M");
            suites!($suite: passes_in_open_mode_with_4_mib, "open", "4M");
            suites!($suite: passes_in_open_mode_with_256_mib, "open", "256M");
        }
    )*};
    ($suite:ident: $name:ident, $coherence:literal, $size:literal) => {
        #[test]
        #[ignore = "run by make conformance"]
        fn $name() {
            super::$suite(super::Setup { coherence: $coherence, size: $size });
        }
    };
}

suites!(cpython, fio, fsx, postgres, sqlite, stress_ng);
