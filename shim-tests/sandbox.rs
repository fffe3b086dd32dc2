//! A cache and two equal folders: programs run under the preload in one, and plainly in its twin.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use crate::{Outcome, Reports, evict, run, text_of};

/// The library leaves a file that changed this recently to the kernel.
const SETTLING: Duration = Duration::from_millis(1020);

pub struct Sandbox {
    root: TempDir,
    segments: TempDir,
    environment: BTreeMap<String, String>,
    changed: SystemTime,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Sandbox {
    /// A 16 MiB cache with JSON reports, and the files `data` and `other` (seeds 0 and 1).
    pub fn new() -> Self {
        let root = TempDir::new_in(crate::scratch_folder()).unwrap();
        let changed = crate::spares::take(root.path());
        let segments = TempDir::with_prefix_in("shim-test-", "/dev/shm")
            .or_else(|_| TempDir::new_in(root.path()))
            .unwrap();
        let mut sandbox = Self {
            root,
            segments,
            environment: BTreeMap::new(),
            changed,
        };
        let (segments, reports) = (sandbox.segment_folder(), sandbox.report_file());
        sandbox
            .set("LD_PRELOAD", &crate::library())
            .set("PCC_DIR", &text_of(&segments))
            .set("PCC_SIZE", "16M")
            .set("PCC_REPORT", &text_of(&reports))
            .set("PCC_REPORT_FORMAT", "json");
        sandbox
    }

    /// Where preloaded programs run.
    pub fn folder(&self) -> PathBuf {
        self.root.path().join("with")
    }

    /// Where plain programs run.
    pub fn twin_folder(&self) -> PathBuf {
        self.root.path().join("twin")
    }

    pub fn segment_folder(&self) -> PathBuf {
        self.segments.path().to_owned()
    }

    pub fn report_file(&self) -> PathBuf {
        self.root.path().join("reports")
    }

    /// Everything in the segment folder.
    pub fn segments(&self) -> Vec<PathBuf> {
        let entries = self.segment_folder().read_dir().unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    #[track_caller]
    pub fn segment(&self) -> PathBuf {
        let [segment] = self.segments().try_into().expect("exactly one segment");
        segment
    }

    /// Sets a variable for all later programs. Plain ones get it too, but `libpcc.so` is taken out
    /// of their `LD_PRELOAD`.
    pub fn set(&mut self, name: &str, value: &str) -> &mut Self {
        self.environment.insert(name.into(), value.into());
        self
    }

    pub fn unset(&mut self, name: &str) -> &mut Self {
        self.environment.remove(name);
        self
    }

    /// Puts a file in both folders, on disk and not in the page cache.
    pub fn write(&mut self, name: &str, contents: &[u8]) -> &mut Self {
        fs::write(self.twin_folder().join(name), contents).unwrap();
        fs::write(self.folder().join(name), contents).unwrap();
        self.changed = SystemTime::now();
        evict(&self.twin_folder().join(name));
        evict(&self.folder().join(name));
        self
    }

    /// Puts a large file of one byte value where preloaded programs run, on disk and not in the page cache.
    pub fn write_bulk(&mut self, name: &str, bytes: u64) -> &mut Self {
        let path = self.folder().join(name);
        fs::write(&path, vec![b'x'; bytes as usize]).unwrap();
        evict(&path);
        self.note_change();
        self
    }

    /// Runs a shell script in both folders without the preload, then evicts their files.
    #[track_caller]
    pub fn prepare(&mut self, script: &str) -> &mut Self {
        for folder in [self.twin_folder(), self.folder()] {
            run(self.plain(&["sh", "-ec", script]).current_dir(&folder)).success();
            evict(&folder);
        }
        self.changed = SystemTime::now();
        self
    }

    /// Makes the next preloaded program wait for files that another has just changed.
    pub fn note_change(&mut self) {
        self.changed = SystemTime::now();
    }

    fn command(&self, arguments: &[impl AsRef<str>]) -> Command {
        let mut command = Command::new(arguments[0].as_ref());
        command
            .args(arguments[1..].iter().map(AsRef::as_ref))
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("HOME", self.root.path())
            .env("TMPDIR", self.root.path())
            .envs(&self.environment);
        command
    }

    /// A command without the preload, in the twin folder.
    pub fn plain(&self, arguments: &[impl AsRef<str>]) -> Command {
        let mut command = self.command(arguments);
        command.current_dir(self.twin_folder());
        let preloads = self.environment.get("LD_PRELOAD").into_iter();
        let others: Vec<_> = preloads
            .flat_map(|list| list.split(':'))
            .filter(|library| !library.ends_with("/libpcc.so"))
            .collect();
        if others.is_empty() {
            command.env_remove("LD_PRELOAD");
        } else {
            command.env("LD_PRELOAD", others.join(":"));
        }
        command
    }

    /// A command without the preload, on the files that preloaded programs use.
    pub fn outsider(&self, arguments: &[impl AsRef<str>]) -> Command {
        let mut command = self.plain(arguments);
        command.current_dir(self.folder());
        command
    }

    /// A command under a bare `LD_PRELOAD`. Waits until new files are old enough to be cached.
    pub fn preloaded(&self, arguments: &[impl AsRef<str>]) -> Command {
        std::thread::sleep(SETTLING.saturating_sub(self.changed.elapsed().unwrap_or_default()));
        let mut command = self.command(arguments);
        command.current_dir(self.folder());
        command
    }

    /// The `pcc` command, on this sandbox's cache and files.
    pub fn pcc(&self, arguments: &[&str]) -> Command {
        let program = crate::built("pcc");
        let mut command = self.preloaded(&[&[program.as_str()], arguments].concat());
        command.env_remove("LD_PRELOAD");
        command
    }

    /// The reports written since the last call.
    pub fn take_reports(&self) -> Reports {
        let lines = fs::read_to_string(self.report_file()).unwrap_or_default();
        fs::write(self.report_file(), "").unwrap();
        Reports::parse(&lines)
    }

    /// Runs the program plainly, where it must succeed, and under the preload.
    #[track_caller]
    pub fn run_both(&self, arguments: &[impl AsRef<str>]) -> (Outcome, Outcome) {
        let plain = run(&mut self.plain(arguments)).success();
        (plain, run(&mut self.preloaded(arguments)))
    }

    /// Requires the same stdout, stderr and success with the preload as without.
    #[track_caller]
    pub fn compare(&self, arguments: &[impl AsRef<str>]) -> Reports {
        let (plain, preloaded) = self.run_both(arguments);
        preloaded.assert_same_as(&plain);
        self.take_reports()
    }

    /// Like `compare`, but the library must add one line to stderr, which has `cause` in it.
    #[track_caller]
    pub fn compare_with_warning(&self, arguments: &[impl AsRef<str>], cause: &str) -> Reports {
        let (plain, mut preloaded) = self.run_both(arguments);
        let lines = preloaded.stderr.split_inclusive('\n');
        let (ours, rest): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("pcc: "));
        assert!(
            matches!(ours[..], [line] if line.contains(cause)),
            "expected one line about `{cause}`: {preloaded}"
        );
        preloaded.stderr = rest.concat();
        preloaded.assert_same_as(&plain);
        self.take_reports()
    }
}
