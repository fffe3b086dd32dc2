//! `pcc explain`

use std::cmp::Reverse;
use std::fmt::Write;
use std::process::ExitCode;

use anyhow::Result;
use pcc_policy::SignatureInfo;
use serde_json::{Value, json};

use crate::support::cache::access;
use crate::support::output::style::{self, BOLD};
use crate::support::output::{self, escape, units};
use crate::support::settings::CacheFlags;
use crate::support::symbols::{Call, Symbolizer};

/// Show each call site's class, period, hit ratio, memory and call stack
///
/// The busiest comes first. The programs need not be running. Function names and lines come from their
/// files, or from /usr/lib/debug, if the build id still matches; otherwise a frame is a module and
/// an offset.
#[derive(clap::Args)]
pub struct Args {
    /// Show only the N busiest signatures
    #[arg(short = 'n', long, value_name = "N")]
    top: Option<usize>,

    /// Show only the N innermost frames of each stack
    #[arg(long, value_name = "N")]
    depth: Option<usize>,

    /// Print a line of JSON for each signature
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let cache = access::open(&values.parse()?)?;
    access::ensure_signatures(&cache)?;
    let mut signatures = access::locked(&cache, |locked| locked.signatures())?;
    signatures.sort_by_key(|info| (Reverse(info.references), info.signature));
    if signatures.is_empty() && !args.json {
        output::print("no program has read through this cache yet\n")?;
    }
    let mut symbolizer = Symbolizer::default();
    let shown = signatures.iter().take(args.top.unwrap_or(usize::MAX));
    for (position, info) in shown.enumerate() {
        let frames = cache.call_stack(info.signature).unwrap_or_default();
        let calls = frames.iter().flat_map(|frame| {
            let module = frame.module.as_deref().unwrap_or_default();
            symbolizer.calls(module, &frame.build_id, frame.offset)
        });
        let stack: Vec<_> = calls.take(args.depth.unwrap_or(usize::MAX)).collect();
        let memory = access::bytes_of(&cache, info.resident.into());
        if args.json {
            output::print(format_args!("{}\n", to_json(info, memory, &stack)))?;
            continue;
        }
        let gap = if position == 0 { "" } else { "\n" };
        let mut text = format!("{gap}{}\n", heading(info, memory));
        for call in stack {
            writeln!(text, "    {call}")?;
        }
        if frames.is_empty() {
            text += "    (the cache has no note of this call stack)\n";
        }
        output::print(text)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn heading(info: &SignatureInfo, memory: u64) -> String {
    format!(
        "{}  {}  period {}  references {}  hits {}  memory {}",
        style::paint(BOLD, format_args!("{:016x}", info.signature.0)),
        style::paint(style::of_class(info.class), info.class.name()),
        info.period.map_or("-".into(), units::count),
        units::count(info.references),
        units::percent(info.hits, info.references),
        units::bytes(memory),
    )
}

fn to_json(info: &SignatureInfo, memory: u64, stack: &[Call]) -> Value {
    let stack = stack.iter().map(|call| {
        json!({
            "module": (!call.module.is_empty()).then(|| escape::unicode(&call.module)),
            "offset": call.offset,
            "function": call.function,
            "file": call.source.as_ref().map(|(file, _)| file),
            "line": call.source.as_ref().map(|(_, line)| line),
            "inlined": call.inlined,
        })
    });
    json!({
        "signature": format!("{:016x}", info.signature.0),
        "class": info.class.name(),
        "period": info.period,
        "references": info.references,
        "hits": info.hits,
        "hit_ratio": units::ratio(info.hits, info.references),
        "resident_bytes": memory,
        "stack": stack.collect::<Value>(),
    })
}
