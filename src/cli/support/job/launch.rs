//! Runs a command under the library, and stands in for it until it ends.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::{env, fmt, io};

use anyhow::{Context, Result};
use libc::c_int;
use pcc_cache::Cache;
use pcc_cache::segment::{self, Refusal};
use pcc_settings::{Scope, Settings};
use pcc_system::seccomp::Trial;
use pcc_system::usage::DiskUse;
use rustix::fs::Access;
use rustix::process::{self, DumpableBehavior};

use super::executable::{self, Reason};
use super::filters::{self, Verdict};
use super::keeper::Keeper;
use super::library;
use super::report::{Collector, TreeReport};
use crate::support::Usage;
use crate::support::output::{escape, warn};
use crate::support::settings::{Values, as_path};
use crate::support::signals::{self, Arrival, Inbox};

/// The settings that a cache's first process fixes.
const FIXED_AT_CREATION: [&str; 9] = [
    "PCC_SIZE",
    "PCC_BLOCK_SIZE",
    "PCC_POLICY",
    "PCC_GUARD",
    "PCC_THRESHOLD",
    "PCC_SAMPLING_PERIOD",
    "PCC_SEQUENCE_LENGTH",
    "PCC_DEAR_PERIOD",
    "PCC_DEAR_SUBLISTS",
];

/// A command that is ready to start.
pub struct Launch {
    /// For the caller to redirect its streams.
    pub command: Command,
    values: Values,
}

pub struct Finished {
    pub pid: u32,
    pub status: ExitStatus,
    /// What the processes that have ended by now reported.
    pub report: TreeReport,
}

/// The command could not be run. Like a shell, `pcc` then exits with 127 or 126.
#[derive(Debug)]
pub struct NotStarted(OsString, io::Error);

impl NotStarted {
    pub fn exit_code(&self) -> u8 {
        match self.1.kind() {
            io::ErrorKind::NotFound => 127,
            _ => 126,
        }
    }
}

impl fmt::Display for NotStarted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = escape::terminal(self.0.as_bytes());
        write!(f, "cannot run {program}: {}", self.1)
    }
}

impl std::error::Error for NotStarted {}

impl Launch {
    /// Says once what each process would say of the cache, and whether the command is out of reach.
    pub fn new(words: &[OsString], mut values: Values) -> Result<Self> {
        let [program, arguments @ ..] = words else {
            return Err(Usage("no command to run".into()).into());
        };
        let mut command = Command::new(program);
        command.args(arguments);
        signals::pass_inheritance_on(&mut command);
        let preload = preload_list(library::find()?.as_os_str());
        settle_with_cache(&mut values)?;

        let obstacle = executable::find(program).and_then(|path| executable::out_of_reach(&path));
        if let Some(obstacle) = &obstacle {
            warn(format_args!("{obstacle}: pcc cannot cache its reads"));
        }
        // Another machine's loader would complain of the library.
        if obstacle.is_none_or(|obstacle| obstacle.reason != Reason::OtherMachine) {
            command.env("LD_PRELOAD", preload);
        }
        Ok(Self { command, values })
    }

    /// Becomes the command, whose processes report as the settings say. Returns only on failure.
    pub fn exec(mut self) -> anyhow::Error {
        self.values.export(&mut self.command);
        let error = self.command.exec();
        NotStarted(self.command.get_program().into(), error).into()
    }

    /// Takes children, which a filter may forbid, so it is only for a command that is one too.
    fn try_filters(&mut self) {
        match filters::try_inherited() {
            Verdict::Nothing => {}
            Verdict::Bearable(trial) => _ = self.command.env(Trial::VARIABLE, trial.to_string()),
            Verdict::Unbearable => {
                warn("a seccomp filter kills for system calls that pcc needs; running uncached");
                self.values.set("PCC_DISABLE", "1");
            }
        }
    }

    /// Runs the command to its end, passing signals on. Its processes print no reports.
    pub fn run(mut self) -> Result<Finished> {
        self.try_filters();
        // Blocked first, so that no signal leaves the collector's folder behind.
        let mut inbox = Inbox::new(&passed_on())?;
        let collector = Collector::new(as_path(self.values.parse()?.dir))
            .inspect_err(|error| warn(format_args!("there will be no report: {error}")))
            .ok();
        let destination = collector.as_ref().map(|to| to.path().as_os_str());
        self.values
            .set("PCC_REPORT", destination.unwrap_or("off".as_ref()))
            .set("PCC_REPORT_FORMAT", "json")
            .export(&mut self.command);
        inbox.adopt(&mut self.command);
        let (mut keeper, before) = (Keeper::new(self.values.parse()?), children_disk_bytes());
        let spawned = self.command.spawn();
        let mut child =
            spawned.map_err(|error| NotStarted(self.command.get_program().into(), error))?;
        let status = wait(&mut child, &mut inbox, &mut keeper)?;
        keeper.explain(status);
        let mut report = collector.map(Collector::finish).unwrap_or_default();
        let counts = children_disk_bytes().zip(before);
        report.complete(counts.map(|(after, before)| after.saturating_sub(before)));
        Ok(Finished {
            pid: child.id(),
            status,
            report,
        })
    }
}

/// `None` if the kernel was built without I/O accounting, and so counts zero.
fn children_disk_bytes() -> Option<u64> {
    let is_uncounted =
        Path::new("/proc/self/stat").exists() && !Path::new("/proc/self/io").exists();
    (DiskUse::of_children().filter(|_| !is_uncounted)).map(|usage| usage.bytes)
}

/// The words that run this very program.
pub fn own_command(arguments: &[&str]) -> Result<Vec<OsString>> {
    let program = env::current_exe().context("cannot find pcc's own file")?;
    let arguments = arguments.iter().map(OsString::from);
    Ok([program.into()].into_iter().chain(arguments).collect())
}

/// Ends as the command did: with its exit code, or by its signal. Drop temporary files first.
pub fn exit_like(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else {
        return ExitCode::from(status.code().unwrap_or(1) as u8);
    };
    // A core dump of ours would overwrite the command's.
    let _ = process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    signals::suffer(signal);
    ExitCode::from(128 + signal as u8)
}

/// The user's libraries stay in front, where a sanitizer has to be.
fn preload_list(library: &OsStr) -> OsString {
    let inherited = env::var_os("LD_PRELOAD").unwrap_or_default();
    let others = inherited
        .as_bytes()
        .split(|byte| b" :".contains(byte))
        .filter(|name| !name.is_empty() && !as_path(name).ends_with(library::NAME))
        .map(OsStr::from_bytes);
    let all: Vec<_> = others.chain([library]).collect();
    all.join(OsStr::new(":"))
}

/// What the library will find, without creating a cache that the command may never use.
pub fn foresee(settings: &Settings) -> Result<Option<Cache>, Refusal> {
    if settings.scope == Scope::User {
        match Cache::open(settings) {
            Err(Refusal::Absent) => {}
            existing => return existing.map(Some),
        }
        let dir = as_path(settings.dir).join(".");
        rustix::fs::access(dir, Access::WRITE_OK).map_err(Refusal::Folder)?;
    }
    segment::geometry_for(settings).map(|_| None)
}

/// Takes out the settings that an existing cache would answer with a warning from each process.
pub fn leave_choices_to_cache(values: &mut Values) {
    for variable in FIXED_AT_CREATION {
        values.unset(variable);
    }
}

fn settle_with_cache(values: &mut Values) -> Result<()> {
    let settings = values.parse()?;
    if settings.disable {
        return Ok(());
    }
    match foresee(&settings) {
        Ok(None) => {}
        Ok(Some(cache)) => {
            if let Some(message) = segment::disagreement(&settings, cache.geometry()) {
                warn(escape::terminal(message.bytes()));
                leave_choices_to_cache(values);
            }
        }
        Err(refusal @ Refusal::TooSmall) => return Err(Usage(refusal.to_string()).into()),
        Err(refusal) => {
            let segment = escape::terminal(segment::path(&settings).bytes());
            warn(format_args!("{segment}: {refusal}; running uncached"));
            values.set("PCC_DISABLE", "1");
        }
    }
    Ok(())
}

/// All but the signals that report our own faults, or stop us for using the terminal.
fn passed_on() -> Vec<c_int> {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGTTIN, SIGTTOU};
    let ours = [
        SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGTTIN, SIGTTOU,
    ];
    signals::all()
        .filter(|signal| !ours.contains(signal))
        .collect()
}

fn wait(child: &mut Child, inbox: &mut Inbox, keeper: &mut Keeper) -> io::Result<ExitStatus> {
    let leads_session = signals::leads_session();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let Some(Arrival { signal, sender }) = inbox.next_within(keeper.look())? else {
            continue;
        };
        let has_missed_child = match (sender, signal) {
            (Some(sender), _) => sender != child.id(),
            // A terminal signals its whole foreground group, but hangs up on the leader alone.
            (None, libc::SIGHUP | libc::SIGCONT) => leads_session,
            // The timer was set before our `exec`, and meant for the command.
            (None, libc::SIGALRM) => true,
            (None, _) => false,
        };
        if has_missed_child {
            signals::send(child.id(), signal);
        }
        if signal == libc::SIGTSTP {
            signals::suffer(signal);
        }
    }
}
