//! `pcc trace info`

use std::path::PathBuf;

use anyhow::Result;
use foldhash::HashSet;
use serde_json::{Map, json};

use crate::support::output::{self, Table, units};
use crate::support::replay::{Source, Survey, TraceFlags};

/// Count a trace's requests, blocks, processes, files and signatures
#[derive(clap::Args)]
pub struct Args {
    /// The trace; - is standard input
    #[arg(default_value = "-")]
    trace: PathBuf,

    #[command(flatten)]
    trace_flags: TraceFlags,

    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let source = Source::open(&args.trace, args.trace_flags)?;
    let mut pass = source.pass_with_notes("reading")?;
    let [mut processes, mut files, mut signatures] = <[HashSet<u64>; 3]>::default();
    let survey = Survey::take(&mut pass, false, |reference, _| {
        processes.insert(reference.process.0.into());
        files.insert(reference.file.0);
        signatures.insert(reference.signature.0);
    })?;
    let [count, bytes] = [units::count, units::bytes];
    let facts = [
        ("requests", pass.references.requests(), count),
        ("bytes", pass.references.bytes(), bytes),
        ("block_size", pass.references.block_size(), bytes),
        ("references", survey.references, count),
        ("blocks", survey.blocks, count),
        ("processes", processes.len() as u64, count),
        ("files", files.len() as u64, count),
        ("signatures", signatures.len() as u64, count),
    ];
    let form = pass.references.trace().form_name();
    let unseen = pass.references.into_trace().into_notes().unseen_by_way();

    if args.json {
        let mut fields = json!({ "form": form });
        facts
            .iter()
            .for_each(|&(name, value, _)| fields[name] = value.into());
        fields["unseen_bytes"] = Map::from_iter(
            unseen
                .iter()
                .map(|(way, &bytes)| (way.name().into(), bytes.into())),
        )
        .into();
        return Ok(output::print(format_args!("{fields}\n"))?);
    }
    let mut table = Table::new(&["form", form]);
    facts
        .iter()
        .for_each(|(name, value, show)| table.row([name.replace('_', " "), show(*value)]));
    unseen
        .iter()
        .for_each(|(way, &total)| table.row([format!("unseen, {}", way.name()), bytes(total)]));
    Ok(output::print(table)?)
}
