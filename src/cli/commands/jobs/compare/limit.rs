//! A memory limit for one run at a time.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::support::output::{escape, warn};

const MOUNT: &str = "/sys/fs/cgroup";

pub enum Limit {
    /// Whatever `pcc` itself runs under.
    Inherited,
    Cgroup {
        parent: PathBuf,
        bytes: u64,
    },
    /// The words that go before a command.
    Systemd(Vec<String>),
}

impl Limit {
    /// Tries each way out, so that no run goes unlimited unnoticed.
    pub fn of(bytes: u64) -> Result<Limit> {
        let own = own_cgroup();
        let under = |parent: Option<&Path>| {
            let parent = parent
                .filter(|parent| Cgroup::can_be_entered(parent, bytes))?
                .into();
            Some(Limit::Cgroup { parent, bytes })
        };
        // In version 2 a cgroup that has processes cannot limit its children, but it can have a sibling.
        let limit = under(own.as_deref())
            .or_else(|| systemd_words(bytes).map(Limit::Systemd))
            .or_else(|| under(own.as_deref()?.parent()));
        let Some(limit) = limit else {
            bail!(
                "cannot set a memory limit: this user can make no memory cgroup, and systemd-run \
                 sets none. Run as root, or log in to a systemd session on cgroup version 2, or \
                 leave out --memory and run pcc compare inside a limit, as `docker run --memory` sets"
            );
        };
        Ok(limit)
    }

    /// A command that starts within the limit. Its cgroup, if it has one, must outlast it.
    pub fn command(&self, words: &[OsString]) -> Result<(Command, Option<Cgroup>)> {
        let prefix = match self {
            Limit::Systemd(prefix) => &prefix[..],
            _ => &[],
        };
        let words: Vec<_> = (prefix.iter().map(OsString::from))
            .chain(words.iter().cloned())
            .collect();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        let Limit::Cgroup { parent, bytes } = self else {
            return Ok((command, None));
        };
        let cannot = || format!("cannot make a cgroup in {}", escape::path(parent));
        let cgroup = Cgroup::new(parent, *bytes).with_context(cannot)?;
        cgroup.admit(&mut command).with_context(cannot)?;
        Ok((command, Some(cgroup)))
    }
}

fn own_cgroup() -> Option<PathBuf> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    let path_after = |mark| {
        memberships
            .lines()
            .find_map(|line| Some(line.split_once(mark)?.1))
    };
    let (mount, path) = match path_after(":memory:/") {
        Some(path) => (Path::new(MOUNT).join("memory"), path),
        None => (MOUNT.into(), path_after("0::/")?),
    };
    // A container sees its own cgroup as the root.
    [mount.join(path), mount]
        .into_iter()
        .find(|folder| folder.join("cgroup.procs").exists())
}

/// Where the memory controller is not delegated, systemd takes the limit and ignores it.
fn systemd_words(bytes: u64) -> Option<Vec<String>> {
    let manager = if rustix::process::geteuid().is_root() {
        "--system"
    } else {
        "--user"
    };
    let show_limit = format!("cat {MOUNT}`sed -n s/^0:://p /proc/self/cgroup`/memory.max");
    // New versions expand `$` in the command unless told not to. Old ones lack the flag, and do not.
    ["--expand-environment=no", ""]
        .into_iter()
        .find_map(|flag| {
            let words = format!(
                "systemd-run {manager} --scope --quiet --collect {flag} \
             -p MemoryMax={bytes} -p MemorySwapMax=0 --"
            );
            let words: Vec<_> = words.split_whitespace().map(String::from).collect();
            let mut trial = Command::new(&words[0]);
            trial.args(&words[1..]).args(["sh", "-c", &show_limit]);
            let shown = trial.stdin(Stdio::null()).output().ok()?.stdout;
            let shown: u64 = str::from_utf8(&shown).ok()?.trim().parse().ok()?;
            (shown <= bytes).then_some(words)
        })
}

/// A memory cgroup without swap, which is removed when this is dropped.
pub struct Cgroup(PathBuf);

impl Cgroup {
    fn new(parent: &Path, bytes: u64) -> io::Result<Cgroup> {
        fs::metadata(parent.join("cgroup.procs"))?;
        let folder = tempfile::Builder::new()
            .prefix(&format!("pcc-compare-{}-", process::id()))
            .tempdir_in(parent)?;
        let cgroup = Cgroup(folder.keep());
        let set = |name, value: u64| {
            cgroup
                .control(name)?
                .write_all(value.to_string().as_bytes())
        };
        set("memory.max", bytes).or_else(|_| set("memory.limit_in_bytes", bytes))?;
        // A kernel without swap may have neither file.
        let _ = set("memory.swap.max", 0).or_else(|_| set("memory.swappiness", 0));
        Ok(cgroup)
    }

    fn control(&self, name: &str) -> io::Result<File> {
        File::options().write(true).open(self.0.join(name))
    }

    fn can_be_entered(parent: &Path, bytes: u64) -> bool {
        let trial = || {
            let cgroup = Cgroup::new(parent, bytes)?;
            let mut command = Command::new("/proc/self/exe");
            cgroup.admit(command.arg("--version").stdout(Stdio::null()))?;
            command.status()
        };
        trial().is_ok()
    }

    #[allow(unsafe_code)]
    fn admit(&self, command: &mut Command) -> io::Result<()> {
        let members = self.control("cgroup.procs")?;
        // SAFETY: the closure makes only a system call.
        unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
        Ok(())
    }

    /// Whether the kernel killed a process for reaching the limit.
    pub fn has_killed(&self) -> bool {
        let events = ["memory.events", "memory.oom_control"]
            .map(|name| fs::read_to_string(self.0.join(name)));
        let has_kill = |text: &String| {
            (text
                .lines()
                .filter_map(|line| line.strip_prefix("oom_kill ")))
            .any(|count| count != "0")
        };
        events.iter().flatten().any(has_kill)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A process that was just killed takes a moment to leave.
        for _ in 0..20 {
            if fs::remove_dir(&self.0).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(25));
        }
        let path = escape::path(&self.0);
        warn(format_args!(
            "the job left processes running, so the cgroup {path} stays"
        ));
    }
}
