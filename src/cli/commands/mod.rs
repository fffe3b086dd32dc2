//! The command line: a file or folder for each subcommand, grouped by what it works on.

pub mod caches;
pub mod jobs;
pub mod setup;
pub mod traces;

use std::process::ExitCode;

use caches::{check, drop, evict, explain, list, profile, stats, top, warm};
use clap::{CommandFactory, Parser, Subcommand};
use jobs::{advise, compare, record, run};
use setup::{doctor, generate, library_path};
use traces::{sim, trace};

/// Makes jobs that outgrow their memory read less from disk, by learning how each call site reads.
#[derive(Parser)]
#[command(name = "pcc", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Advise(advise::Args),
    Compare(compare::Args),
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
    Lib(library_path::Args),
    Record(record::Args),
    Sim(sim::Args),
    Trace(trace::Args),
    Generate(generate::Args),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Advise(args) => advise::run(args),
            Command::Compare(args) => compare::run(args),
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
            Command::Lib(args) => library_path::run(args),
            Command::Record(args) => record::run(args),
            Command::Generate(args) => generate::run(args, Cli::command()),
            Command::Sim(args) => sim::run(args),
            Command::Trace(args) => trace::run(args),
        }
    }
}
