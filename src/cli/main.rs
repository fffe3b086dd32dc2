//! The `pcc` command. Private to the command: its names may change in any release.
//!
//! `commands` has a file or folder for each subcommand, and stands on `support`.

#![deny(unsafe_code)]
// `println!` panics on a broken pipe; `output::print` returns an error that `main` passes over.
#![deny(clippy::print_stdout)]

mod commands;
#[cfg(test)]
mod reference;
mod support;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use commands::Cli;
use support::job::launch;
use support::{Usage, output};

fn main() -> ExitCode {
    Cli::parse().run().unwrap_or_else(|error| {
        let mut io_errors = error
            .chain()
            .filter_map(|cause| cause.downcast_ref::<io::Error>());
        if io_errors.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        output::warn(format_args!("{error:#}"));
        ExitCode::from(match error.downcast_ref::<launch::NotStarted>() {
            Some(not_started) => not_started.exit_code(),
            None if error.is::<Usage>() => 2,
            None => 1,
        })
    })
}
