//! `pcc run`

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::ValueHint;
use pcc_settings::ReportTo;

use crate::support::job::delivery::deliver_report;
use crate::support::job::launch::{self, Launch};
use crate::support::settings::SettingFlags;

/// Run a command, and all that it starts, under the cache
///
/// Signals and the exit status are passed on, and an existing LD_PRELOAD is kept. One report for the
/// whole process tree comes at the end. With a size set, pcc gives the segment's memory back when the
/// job needs it, also while the job is not reading. With --report off, the command takes the place of
/// pcc.
#[derive(clap::Args)]
pub struct Args {
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    settings: SettingFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.settings.resolve()?;
    let settings = values.parse()?;
    let launch = Launch::new(&args.command, values.clone())?;
    if settings.report == ReportTo::Off || settings.disable {
        return Err(launch.exec());
    }
    let finished = launch.run()?;
    deliver_report(&finished, args.command[0].as_ref(), &settings);
    Ok(launch::exit_like(finished.status))
}
