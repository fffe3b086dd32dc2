//! `pcc compare`

mod inputs;
mod limit;
mod outcome;
mod runner;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::process::ExitStatusExt;
use std::path::{self, PathBuf};
use std::process::{self, Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, bail, ensure};
use clap::{ValueHint, value_parser};
use inputs::Inputs;
use limit::{Cgroup, Limit};
use outcome::Outcome;
use pcc_cache::segment;
use pcc_settings::Size;
use pcc_system::memory::Gauge;
use runner::{Interrupted, Run, Runner};

use crate::support::Usage;
use crate::support::cache::walk::Walk;
use crate::support::job::{executable, launch, library};
use crate::support::output::{self, escape, units, warn};
use crate::support::settings::{SettingFlags, Values, misspelt_variables};

/// Below this hardly a program starts, and a unit was probably forgotten.
const MIN_MEMORY: u64 = 4 << 20;
/// How many of a failed run's last lines of stderr are shown.
const SHOWN_LINES: usize = 10;

/// Run a job with and without pcc, and compare its disk reads and its time
///
/// A first run finds the files that the job reads or maps. Then come rounds of one run with pcc and one
/// without, in alternating order. Before each run those files, and no others, leave the page cache, and
/// each run with pcc gets a new cache. The job must be safe to repeat. Its output is not shown.
#[derive(clap::Args)]
pub struct Args {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    /// Limit each run to this much memory, page cache and pcc included [default: what pcc itself may use]
    #[arg(short, long, value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,

    /// How many times to run the job each way
    #[arg(short = 'n', long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=1000))]
    rounds: u16,

    /// A shell command to run before each run, such as `make clean`; it is not measured
    #[arg(long, value_name = "COMMAND")]
    prepare: Option<OsString>,

    /// Also evict this file, or all under this folder, for reads that pcc cannot see; may be repeated
    #[arg(long, value_name = "PATH")]
    evict: Vec<PathBuf>,

    /// Go on if the job exits with a code other than 0
    #[arg(short, long)]
    ignore_failure: bool,

    /// Print one line of JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    settings: SettingFlags,
}

fn parse_memory(text: &str) -> Result<u64, String> {
    let allowed = Gauge::of_this_process().allowed();
    let bytes = Size::parse(text.as_bytes()).map(|size| size.bytes(|| allowed));
    bytes
        .filter(|bytes| (MIN_MEMORY..=allowed).contains(bytes))
        .ok_or_else(|| {
            let allowed = units::bytes(allowed);
            format!(
                "expected a size such as 512M or 50%, from 4M to the {allowed} that is allowed here"
            )
        })
}

pub fn run(args: Args) -> Result<ExitCode> {
    let outcome = match Comparison::new(&args).and_then(Comparison::run) {
        Ok(outcome) => outcome,
        Err(error) => {
            let Interrupted(signal) = error.downcast()?;
            return Ok(launch::exit_like(ExitStatus::from_raw(signal)));
        }
    };
    match args.json {
        true => output::print(format_args!("{}\n", outcome.json()))?,
        false => output::print(outcome)?,
    }
    Ok(ExitCode::SUCCESS)
}

struct Comparison<'a> {
    args: &'a Args,
    /// For the runs with pcc.
    values: Values,
    limit: Limit,
    inputs: Inputs,
    runner: Runner,
    /// The warnings given so far, which each run would repeat.
    said: BTreeSet<String>,
}

impl<'a> Comparison<'a> {
    fn new(args: &'a Args) -> Result<Self> {
        let mut values = args.settings.resolve()?;
        if values.parse()?.disable {
            bail!(Usage(
                "PCC_DISABLE is set, so there is nothing to compare".into()
            ));
        }
        values
            .set("PCC_CACHE", format!("compare-{}", process::id()))
            .set("PCC_REPORT", "/dev/null")
            .unset("PCC_TRACE");
        let program = &args.command[0];
        if executable::find(program).is_none() {
            let name = escape::path(program.as_ref());
            bail!("cannot run {name}: there is no such program, or it may not be executed");
        }
        let preloads = std::env::var("LD_PRELOAD").unwrap_or_default();
        if preloads.contains(library::NAME) {
            bail!(Usage(
                "LD_PRELOAD has pcc already, so no run would be without it: unset it".into()
            ));
        }
        let (walk, mut inputs) = (Walk::of(&args.evict), Inputs::default());
        ensure!(!walk.is_incomplete, "--evict names what cannot be evicted");
        inputs.add_walked(walk);
        Ok(Comparison {
            args,
            values,
            limit: args.memory.map_or(Ok(Limit::Inherited), Limit::of)?,
            inputs,
            runner: Runner::new()?,
            said: misspelt_variables().collect(),
        })
    }

    fn run(mut self) -> Result<Outcome> {
        self.find_inputs()?;
        let (mut without, mut with) = (Vec::new(), Vec::new());
        for round in 1..=self.args.rounds {
            // Whatever drifts on the machine then favours neither.
            for has_pcc in [round % 2 == 0, round % 2 == 1] {
                let way = if has_pcc { "with" } else { "without" };
                let title = format!("round {round} of {}, {way} pcc", self.args.rounds);
                let run = self.run_from_cold(&title, has_pcc.then(|| self.values.clone()))?;
                if has_pcc { &mut with } else { &mut without }.push(run);
            }
        }
        let (files, file_bytes) = self.inputs.size();
        let memory = (self.args.memory).unwrap_or_else(|| Gauge::of_this_process().allowed());
        Ok(Outcome {
            without,
            with,
            memory,
            files,
            file_bytes,
        })
    }

    fn find_inputs(&mut self) -> Result<()> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder (set TMPDIR)")?;
        let trace = path::absolute(folder.path().join("trace"))?;
        let mut values = self.values.clone();
        values
            .set("PCC_TRACE", &trace)
            .unset("PCC_INCLUDE")
            .unset("PCC_EXCLUDE");
        self.run_from_cold("the first run, with pcc, to find the files", Some(values))?;
        self.inputs.add_recorded(&trace)?;
        ensure!(
            self.inputs.size().0 > 0,
            "pcc saw the job read no file, so it cannot start it from cold; --evict names its files"
        );
        Ok(())
    }

    /// With `values`, the job runs under `pcc run`.
    fn run_from_cold(&mut self, title: &str, values: Option<Values>) -> Result<Run> {
        if io::stderr().is_terminal() {
            warn(title);
        }
        if let Some(script) = &self.args.prepare {
            let run = self.runner.run(Command::new("sh").arg("-c").arg(script))?;
            ensure!(
                run.status.success(),
                "--prepare failed ({}){}",
                run.status,
                last_lines(&run)
            );
        }
        if let Some((path, error)) = self.inputs.evict() {
            self.say_once(format!("cannot evict {}: {error}", escape::path(path)));
        }

        let mut words = self.args.command.clone();
        if values.is_some() {
            words.splice(..0, launch::own_command(&["run", "--"])?);
        }
        let (mut command, cgroup) = self.limit.command(&words)?;
        values.clone().unwrap_or_default().export(&mut command);
        let run = self.runner.run(&mut command);
        if let Some(values) = values {
            // There is none if the job read nothing.
            let _ = segment::remove(&values.parse()?);
        }
        let run = run?;

        let (status, stderr) = (run.status, last_lines(&run));
        if cgroup.as_ref().is_some_and(Cgroup::has_killed) {
            bail!(
                "{title}: the kernel killed a process of the job for lack of memory; raise --memory{stderr}"
            );
        }
        ensure!(
            status.code().is_some(),
            "{title}: the job was killed ({status}){stderr}"
        );
        ensure!(
            status.success() || self.args.ignore_failure,
            "{title}: the job failed ({status}); --ignore-failure goes on regardless{stderr}"
        );
        for line in run.stderr_end.split(|&byte| byte == b'\n') {
            if let Some(warning) = line.strip_prefix(b"pcc: ") {
                self.say_once(escape::terminal(warning));
            }
        }
        Ok(run)
    }

    fn say_once(&mut self, warning: String) {
        if self.said.insert(warning.clone()) {
            warn(warning);
        }
    }
}

/// Each on a line of its own, to follow a message.
fn last_lines(run: &Run) -> String {
    let lines = run.stderr_end.split(|&byte| byte == b'\n');
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    let shown = &lines[lines.len().saturating_sub(SHOWN_LINES)..];
    shown
        .iter()
        .map(|line| format!("\n  {}", escape::terminal(line)))
        .collect()
}
