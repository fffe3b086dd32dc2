//! Where the report of a finished job goes.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use pcc_settings::{ReportFormat, ReportTo, Settings};

use super::launch::Finished;
use crate::support::output::{escape, warn};
use crate::support::settings::{STDOUT, as_path};

/// Sends the tree's report where the settings say. A failure leaves the exit status alone.
pub fn deliver_report(finished: &Finished, command: &Path, settings: &Settings) {
    let text = match settings.report_format {
        ReportFormat::Text if finished.status.code().is_none() => format!(
            "{}pcc: the command was killed before it could report; `pcc stats` has its reads\n",
            finished.report
        ),
        ReportFormat::Text => finished.report.to_string(),
        ReportFormat::Json => format!("{}\n", finished.report.json(finished.pid, command)),
    };
    match settings.report {
        ReportTo::Off => {}
        ReportTo::Stderr => _ = io::stderr().write_all(text.as_bytes()),
        ReportTo::File(STDOUT) => _ = io::stdout().write_all(text.as_bytes()),
        ReportTo::File(pattern) => {
            let path = with_pid(pattern, finished.pid);
            let file = File::options()
                .append(true)
                .create(true)
                .open(as_path(&path));
            if let Err(error) = file.and_then(|mut file| file.write_all(text.as_bytes())) {
                let path = escape::terminal(path);
                warn(format_args!("cannot write the report to {path}: {error}"));
            }
        }
    }
}

fn with_pid(pattern: &[u8], pid: u32) -> Vec<u8> {
    match memchr::memmem::find(pattern, b"%p") {
        Some(at) => {
            let rest = with_pid(&pattern[at + 2..], pid);
            [&pattern[..at], pid.to_string().as_bytes(), &rest].concat()
        }
        None => pattern.into(),
    }
}
