//! `pcc advise`

mod page;
mod plots;
mod portrait;
mod study;
mod verdict;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use pcc_cache::memory::Gauge;
use pcc_cache::settings::{MAX_SIZE, MIN_SIZE, Size};

use crate::output;
use crate::replay::{Source, TraceFlags};
use portrait::Portrait;
use study::Study;
use verdict::Advice;

/// Say whether pcc would help a job, and with which size and policy
///
/// Records the command's reads, or takes a trace, and replays them through the live policies and through LRU, which
/// stands for the kernel's page cache.
#[derive(clap::Args)]
pub struct Args {
    /// A trace in any form that `pcc sim` reads; - is standard input
    trace: PathBuf,

    /// Judge at this size, the memory that the job can spare for file data [default: find the best]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,

    /// Also write a self-contained page with plots and call sites
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Print the advice as one line of JSON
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

pub fn run(args: Args) -> Result<ExitCode> {
    let source = Source::open(&args.trace, args.trace_flags)?.rereadable()?;
    let study = Study::of(&source, args.size, args.html.is_some())?;
    let advice = Advice::new(&study, Gauge::of_this_process().allowed());
    output::print(if args.json {
        format!("{}\n", advice.json())
    } else {
        advice.lines().join("\n") + "\n"
    })?;
    if let Some(path) = &args.html {
        let portrait = advice
            .point
            .map(|point| Portrait::of(&source, &study, point.blocks))
            .transpose()?;
        let page = page::render(&source.name, &advice, portrait.as_ref())?;
        output::write_file(path, |out| Ok(out.write_all(page.as_bytes())?))?;
    }
    Ok(ExitCode::SUCCESS)
}
