//! `pcc record` and `pcc advise` on real programs, which need the library that `make` builds.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Five passes over 12 MiB, each by a new process.
const LOOP: &str = "for pass in 1 2 3 4 5; do sha256sum big; done";

/// Files on a disk, where they can be cached, and a folder for segments.
struct Job {
    files: TempDir,
    segments: TempDir,
}

impl Job {
    fn new() -> Job {
        let files = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        for (name, bytes) in [("big", 12 << 20), ("other", 6 << 20), ("small", 1000)] {
            let path = files.path().join(name);
            fs::write(&path, vec![b'x'; bytes]).unwrap();
            File::open(path).unwrap().sync_all().unwrap();
        }
        // The segment leaves a file to the kernel for a second after a change.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        Job {
            files,
            segments: tempfile::tempdir_in("/dev/shm").unwrap(),
        }
    }

    fn pcc(&self, arguments: &str) -> Command {
        let mut command = pcc(arguments);
        command
            .current_dir(&self.files)
            .env("PCC_DIR", self.segments.path());
        command
    }

    fn shell(&self, arguments: &str, script: &str) -> Command {
        let mut command = self.pcc(arguments);
        command.args(["--", "sh", "-c", script]);
        command
    }

    /// The report of a run in a new cache.
    fn report(&self, arguments: &str, script: &str) -> Value {
        stdout(
            &mut self.shell(
                &format!("{arguments} --report report --report-format json"),
                script,
            ),
            "",
        );
        stdout(&mut self.pcc("drop"), "");
        let path = self.files.path().join("report");
        let report = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        fs::remove_file(path).unwrap();
        report
    }

    fn advice(&self, script: &str) -> Value {
        json_lines(&mut self.shell("advise --json", script), "").remove(0)
    }
}

fn number(line: &Value, field: &str) -> f64 {
    line[field].as_f64().unwrap()
}

#[test]
fn a_recording_simulates_to_within_two_points_of_its_live_run() {
    let job = Job::new();
    let script = "for pass in 1 2 3 4 5; do sha256sum big small small; dd if=other of=/dev/null bs=1000 count=999; done";
    for policy in ["pcc", "gain", "lru"] {
        for size in ["8M", "32M"] {
            let live = job.report(
                &format!("record -o trace --size {size} --policy {policy}"),
                script,
            );
            let simulated = json_lines(
                &mut job.pcc(&format!("sim trace --size {size} --policy {policy} --json")),
                "",
            )
            .remove(0);
            let references = number(&live, "hits") + number(&live, "misses");
            // A read that had to bypass the cache is recorded, but is no live reference.
            let bypassed = number(&simulated, "references") - references;
            assert!(
                (0.0..references / 100.0).contains(&bypassed),
                "{live} {simulated}"
            );
            let (live, simulated) = (
                number(&live, "hits") / references,
                number(&simulated, "hit_ratio"),
            );
            assert!(
                (live - simulated).abs() <= 0.02,
                "{policy} at {size}: {live} live, {simulated} simulated"
            );
            assert!(
                live > 0.3 || (policy, size) == ("lru", "8M"),
                "{policy} at {size}: {live}"
            );
        }
    }
}

#[test]
fn a_recording_names_every_process_of_the_tree_and_keeps_the_exit_status() {
    let job = Job::new();
    fs::write(job.files.path().join("trace"), "an older trace").unwrap();
    let script = "sha256sum big & (cd / && md5sum \"$OLDPWD/other\"); wait; exit 7";
    assert_eq!(
        run(&mut job.shell("record -o trace", script), "")
            .status
            .code(),
        Some(7)
    );
    let reads = json_lines(&mut job.pcc("trace print trace --json"), "");
    for (program, file, size) in [
        ("sha256sum", "/big", 12 << 20),
        ("md5sum", "/other", 6 << 20),
    ] {
        let is_its = |read: &&Value| {
            read["program"] == program && read["path"].as_str().unwrap().ends_with(file)
        };
        assert_eq!(
            reads
                .iter()
                .filter(is_its)
                .map(|read| read["length"].as_u64().unwrap())
                .sum::<u64>(),
            size
        );
    }
}

#[test]
fn a_mistyped_command_leaves_the_previous_trace() {
    let job = Job::new();
    assert_eq!(
        run(&mut job.pcc("record -o small -- no-such-program"), "")
            .status
            .code(),
        Some(127)
    );
    assert_eq!(
        fs::read(job.files.path().join("small")).unwrap().len(),
        1000
    );
}

#[test]
fn the_advised_saving_is_within_a_tenth_of_a_live_run() {
    let job = Job::new();
    let advice = job.advice(LOOP);
    assert_eq!(advice["verdict"], "yes");
    assert_eq!(
        job.segments.path().read_dir().unwrap().count(),
        0,
        "the trial's cache is gone"
    );
    let [ours, lru] = [advice["policy"].as_str().unwrap(), "lru"].map(|policy| {
        let report = job.report(
            &format!("run --size {} --policy {policy}", advice["size"]),
            LOOP,
        );
        number(&report, "disk_bytes") + number(&report, "kernel_bytes")
    });
    let ratio = number(&advice, "saved_bytes") / (lru - ours);
    assert!(
        (0.9..=1.1).contains(&ratio),
        "{advice}, but live {ours} against {lru}"
    );
}

#[test]
fn a_scan_through_pipes_gets_a_no_and_so_does_reading_nothing() {
    let job = Job::new();
    for script in ["dd if=big | tr x y | tr y z | wc -c", "true"] {
        assert_eq!(job.advice(script)["verdict"], "no", "{script}");
    }
}

#[test]
fn input_by_mmap_or_by_a_static_program_is_reported_as_unseen() {
    let job = Job::new();
    let source = r#"
        #include <fcntl.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(int count, char **words) {
            static char block[4096];
            int file = open("big", O_RDONLY);
            if (count > 1) return *(char *)mmap(0, 12 << 20, PROT_READ, MAP_PRIVATE, file, 0) != 'x';
            while (read(file, block, sizeof block) > 0) {}
        }"#;
    fs::write(job.files.path().join("reader.c"), source).unwrap();
    let mut build = Command::new("sh");
    build
        .args([
            "-c",
            "cc reader.c -o dynamic && cc -static reader.c -o static",
        ])
        .current_dir(&job.files);
    if !build.output().unwrap().status.success() {
        return skip("cc cannot build a static program");
    }
    for (script, way) in [
        ("./dynamic map", "mmap"),
        ("./static; sha256sum other", "unhooked"),
    ] {
        let advice = job.advice(script);
        assert_eq!(advice["verdict"], "unseen", "{advice}");
        assert!(number(&advice["unseen_bytes"], way) > 11e6, "{advice}");
    }
}
