//! Mapped files that outgrow the memory: what is read from disk, beside the kernel alone.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use pcc_shim_tests::{
    BLOCK, Cgroup, Probe, Sandbox, announce, evict, has_program, is_root, library, pattern,
    resident_pages, run, text_of,
};

const MIB: u64 = 1 << 20;
const SIZE: u64 = 64 * MIB;
const LIMIT: u64 = 54 * MIB;

static CONTENTS: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(0, SIZE));

struct Job {
    sandbox: Sandbox,
    cgroup: Cgroup,
    /// The watcher needs a processor when a page fault has one.
    _turn: MutexGuard<'static, ()>,
}

fn scenario(name: &str, arguments: &[&str]) -> Vec<String> {
    Probe::build("mappings").scenario_with(name, arguments)
}

impl Job {
    fn with_limit(bytes: u64) -> Option<Self> {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let (cgroup, mut sandbox) = (Cgroup::with_limit(bytes)?, Sandbox::new());
        sandbox.unset("PCC_SIZE");
        fs::write(sandbox.folder().join("large"), &*CONTENTS).unwrap();
        Some(Self {
            sandbox,
            cgroup,
            _turn,
        })
    }

    /// Runs a command from cold, and returns how many times the file's size it read from disk.
    fn passes(&self, mut command: Command) -> f64 {
        let disk = self.sandbox.folder().join("disk");
        fs::write(&disk, "").unwrap();
        fs::set_permissions(&disk, fs::Permissions::from_mode(0o666)).unwrap();
        evict(&self.sandbox.folder().join("large"));
        run(&mut command).success();
        let counts = fs::read_to_string(disk).unwrap();
        counts
            .lines()
            .map(|line| line.parse::<f64>().unwrap())
            .sum::<f64>()
            / SIZE as f64
    }

    fn steered(&self, command: &[String]) -> f64 {
        self.passes(self.sandbox.preloaded(&self.cgroup.around(command)))
    }

    #[track_caller]
    fn assert_share_of_kernels(&self, command: &[String], most: f64) {
        let kernel = self.passes(self.sandbox.outsider(&self.cgroup.around(command)));
        let steered = self.steered(command);
        let name = std::thread::current().name().unwrap_or_default().to_owned();
        announce(&format!(
            "{name}: {steered:.2} passes, the kernel {kernel:.2}"
        ));
        assert!(
            steered <= kernel * most,
            "{steered} passes, the kernel {kernel}"
        );
    }

    fn dropped_bytes(&self) -> u64 {
        self.sandbox.take_reports().total("dropped_bytes")
    }
}

fn in_shell(script: &str) -> Vec<String> {
    let probe = Probe::build("mappings").path;
    ["sh", "-ec", script, &probe].map(String::from).into()
}

macro_rules! shares {
    ($($name:ident: $command:expr => $most:literal;)*) => {$(
        #[test]
        fn $name() {
            if let Some(job) = Job::with_limit(LIMIT) {
                job.assert_share_of_kernels(&$command, $most);
                let reports = job.sandbox.take_reports();
                assert!(reports.total("mapped_bytes") >= SIZE / 2, "{reports}");
                job.sandbox.assert_sound();
            }
        }
    )*};
}

shares! {
    a_loop_reads_what_does_not_fit: scenario("loop", &["8"]) => 0.6;
    a_mapping_is_followed_when_it_is_cut_or_moved: scenario("loop_after_cutting_and_growing", &[]) => 0.6;
    processes_that_map_a_file_in_turn_are_one_job:
        in_shell("for pass in 1 2 3 4 5 6 7 8; do $0 loop 1; done") => 0.65;
    so_are_processes_whose_own_mappings_fit:
        in_shell("for pass in 1 2 3 4 5 6 7 8; do for part in 0 1 2 3 4 5 6 7; do $0 one_part $part; done; done") => 0.7;
    mapped_and_read_pages_share_the_room: scenario("loop_beside_reads", &[]) => 1.0;
    what_cannot_fit_is_not_populated: scenario("populated_pass", &[]) => 0.9;
    a_hot_part_beside_a_loop_loses_nothing: scenario("hot_part_beside_a_loop", &[]) => 1.0;
    a_loop_that_narrows_loses_nothing: scenario("loop_that_narrows", &[]) => 1.0;
}

#[test]
fn lookups_at_random_lose_nothing() {
    // Close to the file's size, the ledger's own half MiB would be most of what is measured.
    if let Some(job) = Job::with_limit(SIZE * 5 / 8) {
        job.assert_share_of_kernels(&scenario("lookups", &[]), 1.05);
        let reports = job.sandbox.take_reports();
        assert!(reports.total("mapped_bytes") >= SIZE / 2, "{reports}");
        job.sandbox.assert_sound();
    }
}

#[test]
fn a_file_that_fits_gets_no_watcher_and_loses_no_page() {
    let Some(job) = Job::with_limit(2 * SIZE) else {
        return;
    };
    assert!(job.steered(&scenario("loop_that_fits", &[])) < 1.01);
    let reports = job.sandbox.take_reports();
    assert_eq!(
        ["mapped_bytes", "dropped_bytes"].map(|field| reports.total(field)),
        [SIZE, 0]
    );
}

#[test]
fn pages_that_others_brought_in_stay() {
    let Some(job) = Job::with_limit(LIMIT) else {
        return;
    };
    let warm = job.sandbox.folder().join("warm");
    fs::write(&warm, &CONTENTS[..SIZE as usize / 4]).unwrap();
    fs::File::open(&warm).unwrap().sync_data().unwrap();
    job.steered(&scenario("loop_beside_a_warm_file", &[]));
    assert!(job.dropped_bytes() > SIZE / 2);
    assert_eq!(resident_pages(&warm), SIZE / 4 / BLOCK);
}

#[test]
fn a_file_of_another_user_gains_too() {
    let Some(job) = (is_root() && has_program("setpriv"))
        .then(|| Job::with_limit(LIMIT))
        .flatten()
    else {
        return;
    };
    std::os::unix::fs::chown(job.sandbox.folder().join("large"), Some(65534), None).unwrap();
    let without_privileges =
        ["setpriv", "--bounding-set=-all", "--inh-caps=-all"].map(String::from);
    let passes = job.steered(&[&without_privileges[..], &scenario("loop", &["8"])].concat());
    assert!(passes < 8.0 * 0.8 && job.dropped_bytes() > SIZE, "{passes}");
}

#[test]
fn pcc_run_gets_the_gain_under_a_containers_filter() {
    let Some(job) = Job::with_limit(LIMIT + 4 * MIB) else {
        return;
    };
    let pcc = text_of(&std::path::Path::new(&library()).with_file_name("pcc"));
    let launch = scenario("as_in_a_container", &[&pcc, "run", "--"]);
    let command = job
        .cgroup
        .around(&[launch, scenario("loop", &["8"])].concat());
    let passes = job.passes(job.sandbox.outsider(&command));
    assert!(passes < 8.0 * 0.6, "{passes}");
}

#[test]
fn no_change_to_a_mapping_or_its_file_loses_a_byte() {
    for name in ["changes_beside_the_watcher", "file_that_shrinks"] {
        let Some(job) = Job::with_limit(LIMIT) else {
            return;
        };
        job.steered(&scenario(name, &[]));
        assert!(job.dropped_bytes() > SIZE / 4, "{name}");
    }
}

#[test]
fn a_recording_has_each_pass_under_the_call_site_of_mmap() {
    let Some(mut job) = Job::with_limit(LIMIT) else {
        return;
    };
    job.sandbox.set("PCC_TRACE", "trace");
    job.steered(&scenario("loop", &["4"]));
    job.sandbox.unset("PCC_TRACE");
    let info = run(&mut job.sandbox.pcc(&["trace", "info", "--json", "trace"])).success();
    let info: serde_json::Value = serde_json::from_str(&info.stdout).unwrap();
    assert_eq!(
        ["files", "signatures", "blocks"].map(|field| &info[field]),
        [1, 1, SIZE / BLOCK]
    );
    let bytes = info["bytes"].as_u64().unwrap();
    assert!((3 * SIZE..=4 * SIZE + SIZE / 8).contains(&bytes), "{info}");
}

#[test]
fn stats_and_explain_name_the_file_and_its_call_site() {
    let Some(job) = Job::with_limit(LIMIT) else {
        return;
    };
    job.steered(&scenario("loop", &["4"]));
    let shown = |arguments| run(&mut job.sandbox.pcc(arguments)).success().stdout;
    let (files, sites) = (shown(&["stats", "--files"]), shown(&["explain"]));
    assert!(files.contains("/with/large"), "{files}");
    assert!(
        sites.contains("looping") && sites.contains("mappings"),
        "{sites}"
    );
}

/// A mapping at the first free address could land where the program is about to put its own.
#[test]
fn the_watcher_takes_no_address_near_the_programs() {
    let Some(mut job) = has_program("strace")
        .then(|| Job::with_limit(LIMIT))
        .flatten()
    else {
        return;
    };
    job.sandbox.set("PCC_SYSCALLS", "all");
    let preload = format!("LD_PRELOAD={}", library());
    let strace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-o",
        "calls",
        "-e",
        "mmap,brk,madvise",
        "-E",
        &preload,
    ];
    let command = [&strace.map(String::from)[..], &scenario("loop", &["4"])].concat();
    job.passes(job.sandbox.outsider(&job.cgroup.around(&command)));
    let calls = fs::read_to_string(job.sandbox.folder().join("calls")).unwrap();
    let program = calls.split_inclusive(' ').next().unwrap();
    let watchers: Vec<_> = calls
        .lines()
        .filter(|call| !call.starts_with(program))
        .collect();
    assert!(watchers.iter().any(|call| call.contains("MADV_PAGEOUT")));
    let forbidden = ["mmap(NULL", "brk(", "MADV_DONTNEED"];
    assert_eq!(
        watchers
            .iter()
            .find(|call| forbidden.iter().any(|words| call.contains(words))),
        None
    );
}
