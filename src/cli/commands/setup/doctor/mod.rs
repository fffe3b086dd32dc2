//! `pcc doctor`

mod machine;
mod program;
mod reading;
mod remote;
mod trial;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anstyle::AnsiColor;
use anyhow::Result;
use clap::ValueHint;
use serde_json::json;

use crate::support::output::{self, style};
use crate::support::settings::{NewCacheFlags, misspelt_variables};

/// Check that pcc can work here, and say what to do where it cannot
///
/// Checks the library, the segment folder, the cache, the memory limit, the data's filesystem,
/// O_DIRECT, stdio and io_uring, and whether the command can be preloaded. The command is not run. Exits
/// with 1 if something keeps pcc from caching.
#[derive(clap::Args)]
pub struct Args {
    /// A command to examine; its arguments are ignored
    #[arg(trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    /// Where the files that the job reads are. A small file is made there, and removed
    #[arg(long, value_name = "FOLDER", default_value = ".", value_hint = ValueHint::DirPath)]
    data: PathBuf,

    /// Print a line of JSON for each check
    #[arg(long)]
    json: bool,

    #[arg(long, hide = true)]
    trial: Option<trial::Trial>,

    #[command(flatten)]
    cache: NewCacheFlags,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Ok,
    /// pcc works, but less well than it could.
    Warn,
    /// pcc would cache nothing.
    Fail,
}

struct Finding {
    status: Status,
    found: String,
    advice: Option<String>,
}

impl Finding {
    fn ok(found: impl Into<String>) -> Self {
        Self {
            status: Status::Ok,
            found: found.into(),
            advice: None,
        }
    }

    fn warn(found: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            status: Status::Warn,
            found: found.into(),
            advice: Some(advice.into()),
        }
    }

    fn fail(found: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            status: Status::Fail,
            ..Self::warn(found, advice)
        }
    }

    fn render(&self, check: &str, as_json: bool) -> String {
        let (status, colour) = match self.status {
            Status::Ok => ("ok", AnsiColor::Green),
            Status::Warn => ("warn", AnsiColor::Yellow),
            Status::Fail => ("fail", AnsiColor::Red),
        };
        let Self { found, advice, .. } = self;
        if as_json {
            let line = json!({"check": check, "status": status, "found": found, "advice": advice});
            return format!("{line}\n");
        }
        let status = style::paint(colour.on_default(), format_args!("{status:<4}"));
        let advice = advice.as_ref().map(|text| format!("{:18}{text}\n", ""));
        format!(
            "{status}  {check:<10}  {found}\n{}",
            advice.unwrap_or_default()
        )
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(trial) = args.trial {
        return trial.perform(&args.data);
    }
    let values = args.cache.resolve()?;
    let settings = values.parse()?;
    let mut findings = vec![
        ("library", program::library()),
        ("folder", machine::folder(&settings)),
        ("cache", machine::cache(&settings)),
        ("memory", machine::memory(&settings)),
    ];
    let misspelt = misspelt_variables().map(|it| Finding::warn(it, "rename it, or unset it"));
    findings.extend(misspelt.map(|finding| ("settings", finding)));
    findings.extend(reading::checks(&args.data, &settings));
    findings.push(("io_uring", reading::io_uring(&settings)));
    findings.extend((args.command.first()).map(|name| ("command", program::command(name))));
    let lines = findings
        .iter()
        .map(|(check, it)| it.render(check, args.json));
    output::print(lines.collect::<String>())?;
    let has_failed = findings.iter().any(|(_, it)| it.status == Status::Fail);
    Ok(u8::from(has_failed).into())
}
