//! The `pcc` command.

// `println!` panics on a broken pipe; `output::print` returns an error that `main` passes over.
#![deny(clippy::print_stdout)]

mod access;
mod advise;
mod check;
mod counters;
mod drop;
mod executable;
mod explain;
mod launch;
mod library;
mod output;
mod record;
mod replay;
mod report;
mod run;
mod settings;
mod signals;
mod sim;
mod stats;
mod symbols;
mod trace;

use std::process::ExitCode;
use std::{fmt, io};

use clap::{Parser, Subcommand};

/// A block cache that learns the access pattern of each call site in a program.
#[derive(Parser)]
#[command(name = "pcc", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Advise(advise::Args),
    Run(run::Args),
    Stats(stats::Args),
    Explain(explain::Args),
    Drop(drop::Args),
    Check(check::Args),
    Lib(library::Args),
    Record(record::Args),
    Sim(sim::Args),
    Trace(trace::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Command::Advise(args) => advise::run(args),
            Command::Run(args) => run::run(args),
            Command::Stats(args) => stats::run(args),
            Command::Explain(args) => explain::run(args),
            Command::Drop(args) => drop::run(args),
            Command::Check(args) => check::run(args),
            Command::Lib(args) => library::run(args),
            Command::Record(args) => record::run(args),
            Command::Sim(args) => sim::run(args),
            Command::Trace(args) => trace::run(args),
        }
    }
}

/// A mistake on the command line that clap cannot see. Like those that it can, it exits with 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn main() -> ExitCode {
    Cli::parse().command.run().unwrap_or_else(|error| {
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
