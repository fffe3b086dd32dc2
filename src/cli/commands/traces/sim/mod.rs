//! `pcc sim`

mod report;
mod sizes;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;

use crate::support::replay::{self, Contender, ParamFlags, Replay, Source, Survey, TraceFlags};
use report::{Outcome, Report};
use sizes::CacheSize;

/// Replay traces through cache policies and count the hits
///
/// Reads pcc's own traces, lists of block numbers, CSV with a header, the public sets (ARC, MSR Cambridge, Alibaba,
/// Tencent, SYSTOR, SPC, Twitter, oracleGeneral) and the output of blkparse, fio's iolog and strace, plain or packed by
/// gzip or zstd, and tells the form from the content.
#[derive(clap::Args)]
pub struct Args {
    /// The traces, each replayed by itself; - is standard input
    #[arg(value_name = "TRACE", default_value = "-")]
    traces: Vec<PathBuf>,

    /// Policies, separated by commas
    #[arg(
        short,
        long,
        value_delimiter = ',',
        default_value = "lru,pcc,gain,opt",
        ignore_case = true
    )]
    #[arg(value_parser = PossibleValuesParser::new(Contender::all().map(Contender::name).chain(["all"])))]
    policy: Vec<String>,

    /// Cache sizes as PCC_SIZE takes them (64M, bookkeeping included), or as a share of the trace's blocks (50%)
    /// [default: 10%,25%,50%,75%]
    #[arg(short, long, value_delimiter = ',', value_parser = CacheSize::parse)]
    size: Vec<CacheSize>,

    /// Cache sizes in blocks
    #[arg(short, long, value_name = "N", value_delimiter = ',', value_parser = CacheSize::parse_blocks)]
    blocks: Vec<CacheSize>,

    #[command(flatten)]
    trace_flags: TraceFlags,

    /// Print a line of JSON for each policy and size
    #[arg(long, conflicts_with = "csv")]
    json: bool,

    /// Print CSV with a header
    #[arg(long)]
    csv: bool,

    /// Threads to use [default: one for each core]
    #[arg(short = 'j', long, value_name = "N")]
    threads: Option<NonZeroUsize>,

    #[command(flatten)]
    params: ParamFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let named = |name: &String| {
        let name = name.to_ascii_lowercase();
        Contender::all().filter(move |contender| name == "all" || name == contender.name())
    };
    let contenders: Vec<_> = args.policy.iter().flat_map(named).collect();
    let mut sizes = [args.blocks.as_slice(), &args.size].concat();
    if sizes.is_empty() {
        sizes.extend([10.0, 25.0, 50.0, 75.0].map(CacheSize::Percent));
    }
    for (index, path) in args.traces.iter().enumerate() {
        let report = simulate(path, &contenders, &sizes, &args)?;
        crate::support::output::print(match (args.json, args.csv) {
            (true, _) => report.json(),
            (_, true) => report.csv(index == 0),
            _ => format!("{}{}", if index == 0 { "" } else { "\n" }, report.table()),
        })?;
    }
    Ok(ExitCode::SUCCESS)
}

fn simulate<'a>(
    path: &'a Path,
    contenders: &[Contender],
    sizes: &[CacheSize],
    args: &Args,
) -> Result<Report<'a>> {
    let mut source = Source::open(path, args.trace_flags)?;
    let with_opt = contenders.iter().any(|contender| contender.is_opt());
    let mut survey = Survey::default();
    if with_opt
        || sizes
            .iter()
            .any(|size| matches!(size, CacheSize::Percent(_)))
    {
        source = source.rereadable()?;
        survey = Survey::take(&mut source.pass("reading")?, with_opt, |_, _| {})?;
    }

    let pass = source.pass("simulating")?;
    let (form, block_size) = (
        pass.references.trace().form_name(),
        pass.references.block_size(),
    );
    let mut replays = Vec::new();
    for size in sizes {
        let blocks = size
            .blocks(block_size, survey.blocks)
            .with_context(|| source.name.clone())?;
        let replay = |&contender| {
            Replay::new(
                contender,
                blocks,
                block_size,
                args.params.params(),
                &survey.future,
            )
        };
        replays.extend(contenders.iter().map(replay));
    }
    replay::sweep(
        pass,
        &mut replays,
        args.threads.unwrap_or_else(replay::all_cores),
    )?;

    let references = replays.first().map_or(0, |replay| replay.references);
    ensure!(
        references > 0,
        "{}: the trace holds no references",
        source.name
    );
    let outcome = |replay: &Replay| Outcome {
        contender: replay.contender,
        blocks: replay.blocks,
        hits: replay.hits,
        misses: replay.misses(),
    };
    Ok(Report {
        path,
        name: source.name.clone(),
        form,
        block_size,
        references,
        distinct_blocks: (survey.references > 0).then_some(survey.blocks),
        outcomes: replays.iter().map(outcome).collect(),
    })
}
