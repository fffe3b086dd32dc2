//! `pcc trace`

mod convert;
mod info;
mod print;

use std::process::ExitCode;

use anyhow::Result;

/// Look into a trace, or convert it
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Info(info::Args),
    Print(print::Args),
    Convert(convert::Args),
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        Command::Info(args) => info::run(args),
        Command::Print(args) => print::run(args),
        Command::Convert(args) => convert::run(args),
    }?;
    Ok(ExitCode::SUCCESS)
}
