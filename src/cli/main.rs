//! The `pcc` command.

// `println!` panics on a broken pipe; `output::print` returns an error that `main` passes over.
#![deny(clippy::print_stdout)]

mod access;
mod advise;
mod check;
mod counters;
mod doctor;
mod drop;
mod evict;
mod executable;
mod explain;
mod launch;
mod library;
mod list;
mod manual;
mod output;
mod profile;
mod record;
#[cfg(test)]
mod reference;
mod replay;
mod report;
mod run;
mod settings;
mod signals;
mod sim;
mod stats;
mod symbols;
mod top;
mod trace;
mod walk;
mod warm;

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
    Run(run::Args),
    Advise(advise::Args),
    Stats(stats::Args),
    Top(top::Args),
    Explain(explain::Args),
    Profile(profile::Args),
    List(list::Args),
    Warm(warm::Args),
    Evict(evict::Args),
    Drop(drop::Args),
    Check(check::Args),
    Doctor(doctor::Args),
    Lib(library::Args),
    Record(record::Args),
    Sim(sim::Args),
    Trace(trace::Args),
    Generate(manual::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Command::Advise(args) => advise::run(args),
            Command::Run(args) => run::run(args),
            Command::Stats(args) => stats::run(args),
            Command::Top(args) => top::run(args),
            Command::Explain(args) => explain::run(args),
            Command::Profile(args) => profile::run(args),
            Command::List(args) => list::run(args),
            Command::Warm(args) => warm::run(args),
            Command::Evict(args) => evict::run(args),
            Command::Drop(args) => drop::run(args),
            Command::Check(args) => check::run(args),
            Command::Doctor(args) => doctor::run(args),
            Command::Lib(args) => library::run(args),
            Command::Record(args) => record::run(args),
            Command::Generate(args) => manual::run(args),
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
