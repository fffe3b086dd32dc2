//! `pcc record`

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};

use anyhow::Result;
use clap::ValueHint;
use pcc_settings::{ReportFormat, ReportTo};

use crate::support::job::delivery::deliver_report;
use crate::support::job::launch;
use crate::support::job::recording::{conclude, record};
use crate::support::output::{self, escape, units};
use crate::support::settings::SettingFlags;

/// Run a command as `pcc run` does, and record the reads of all its processes
///
/// The trace holds each read's process, signature, file and range, and the names behind them, but no data.
#[derive(clap::Args)]
pub struct Args {
    /// The trace to write; an existing file is replaced
    #[arg(short, long, value_name = "FILE", conflicts_with = "PCC_TRACE")]
    output: PathBuf,

    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    settings: SettingFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.settings.resolve()?;
    let settings = values.parse()?;
    let finished = record(
        &args.command,
        values.clone(),
        &args.output,
        Stdio::inherit(),
    )?;
    deliver_report(&finished, args.command[0].as_ref(), &settings);
    let name = escape::path(&args.output);
    match conclude(&args.output, &finished, 0) {
        Ok(_)
            if (settings.report, settings.report_format)
                != (ReportTo::Stderr, ReportFormat::Text) => {}
        Ok(reads) => output::warn(format_args!(
            "recorded {} reads in {name}",
            units::count(reads)
        )),
        Err(error) if finished.status.success() => return Err(error),
        Err(error) => output::warn(format_args!("{error:#}")),
    }
    Ok(launch::exit_like(finished.status))
}
