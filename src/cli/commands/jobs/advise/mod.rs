//! `pcc advise`

mod forecast;
mod holdings;
mod order;
mod page;
mod room;
mod study;
mod trial;
mod verdict;
mod words;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};

use anyhow::Result;
use clap::ValueHint;
use pcc_settings::{MAX_SIZE, MIN_SIZE, Size};
use pcc_system::memory::Gauge;
use room::Room;
use study::Study;
use verdict::Advice;

use crate::support::job::executable;
use crate::support::replay::{Source, TraceFlags};
use crate::support::{Usage, output};

/// Say whether a job would read less from disk with pcc
///
/// Records the command's reads, or takes a trace, and replays them through pcc's policy and through a model of the
/// kernel's page cache. Both get the memory that is available here, less what the job holds while it reads.
#[derive(clap::Args)]
#[command(
    override_usage = "pcc advise [OPTIONS] -- <COMMAND>...\n       pcc advise [OPTIONS] <TRACE>"
)]
pub struct Args {
    /// A trace in any form that `pcc sim` reads; - is standard input
    #[arg(required_unless_present = "command", conflicts_with = "command")]
    trace: Option<PathBuf>,

    /// The command to run and record, with its arguments
    #[arg(last = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    /// Judge at this size, the memory that the job can spare for file data
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,

    /// Judge for this memory limit, less what the job holds [default: the memory that is available here]
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "size")]
    memory: Option<u64>,

    /// Also write a self-contained page with plots and call sites
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Print the advice as one line of JSON; the command's output then goes to standard error
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    trace_flags: TraceFlags,
}

fn parse_size(text: &str) -> Result<u64, String> {
    let bytes =
        Size::parse(text.as_bytes()).map(|size| size.bytes(|| Gauge::of_this_process().allowed()));
    let valid = bytes.filter(|bytes| (MIN_SIZE..=MAX_SIZE).contains(bytes));
    valid.ok_or_else(|| {
        "expected a size from 256K to 1T, such as 512M, or a share of the memory allowed".into()
    })
}

/// Traces on some shared drives are marked executable too, so that mark says nothing.
fn is_program(path: &Path) -> bool {
    let mut start = [0; 4];
    if path.is_file()
        && File::open(path)
            .and_then(|mut file| file.read_exact(&mut start))
            .is_ok()
    {
        return matches!(&start, b"\x7fELF" | b"#!/b" | b"#!/u");
    }
    !path.exists() && executable::find(path.as_os_str()).is_some_and(|program| program.is_file())
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(page) = &args.html {
        output::check_writable(page)?;
    }
    // Before the trial, whose trace may lie in memory.
    let available = Gauge::of_this_process().available();
    let (source, holdings, succeeded) = match &args.trace {
        Some(path) if is_program(path) => {
            let name = output::escape::path(path);
            return Err(Usage(format!(
                "{name} is a program, not a trace: try `pcc advise -- {name}`"
            ))
            .into());
        }
        Some(path) => (
            Source::open(path, args.trace_flags)?.rereadable()?,
            None,
            true,
        ),
        None => {
            let stdout = if args.json {
                io::stderr().into()
            } else {
                Stdio::inherit()
            };
            let trial = trial::record(&args.command, args.trace_flags, stdout)?;
            (trial.source, Some(trial.holdings), trial.has_succeeded)
        }
    };
    let room = Room::new(args.size, args.memory, available, holdings);
    let study = Study::of(&source, &room, args.html.is_some())?;
    let advice = Advice::new(&study, &room);
    let lines = words::lines(&advice, &args.command);
    output::print(if args.json {
        format!("{}\n", advice.json())
    } else {
        lines.join("\n") + "\n"
    })?;
    if let Some(path) = &args.html {
        let page = page::render(&source, &advice, &lines)?;
        output::write_file(path, |out| Ok(out.write_all(page.as_bytes())?))?;
    }
    Ok(if succeeded {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
