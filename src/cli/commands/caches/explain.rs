//! `pcc explain`

use std::cmp::Reverse;
use std::fmt::Write;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Value, json};

use crate::support::cache::access;
use crate::support::cache::sites::{self, View};
use crate::support::output::style::{self, BOLD};
use crate::support::output::{self, escape, units};
use crate::support::settings::CacheFlags;
use crate::support::symbols::{Call, Symbolizer};

/// Show each call site's class, period, hit ratio, memory and call stack
///
/// The busiest comes first. In the segment a reference is to a block, and in the page cache to an extent;
/// the class and the period are those of the tier that saw more. The programs need not be running. Function names and lines come from their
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
    let mut sites: Vec<_> = sites::all(&cache)?.into_values().collect();
    sites.sort_by_key(|views| Reverse(sum(views, View::referenced_bytes)));
    if sites.is_empty() && !args.json {
        output::print("no program has read through this cache yet\n")?;
    }
    let mut symbolizer = Symbolizer::default();
    let shown = sites.iter().take(args.top.unwrap_or(usize::MAX));
    for (position, views) in shown.enumerate() {
        let frames = cache
            .call_stack(views[0].info.signature)
            .unwrap_or_default();
        let calls = frames.iter().flat_map(|frame| {
            let module = frame.module.as_deref().unwrap_or_default();
            symbolizer.calls(module, &frame.build_id, frame.offset)
        });
        let stack: Vec<_> = calls.take(args.depth.unwrap_or(usize::MAX)).collect();
        if args.json {
            output::print(format_args!("{}\n", to_json(views, &stack)))?;
            continue;
        }
        let gap = if position == 0 { "" } else { "\n" };
        let mut text = format!("{gap}{}\n", heading(views));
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

fn sum(views: &[View], value: impl Fn(&View) -> u64) -> u64 {
    views.iter().map(value).fold(0, u64::saturating_add)
}

fn references_and_hits(views: &[View]) -> (u64, u64) {
    let references = sum(views, |view| view.info.references);
    (references, sum(views, |view| view.info.hits))
}

/// In the segment, and in the page cache.
fn memory(views: &[View]) -> [u64; 2] {
    [true, false].map(|tier| {
        sum(views, |view| {
            view.resident_bytes * u64::from(view.is_segments == tier)
        })
    })
}

fn heading(views: &[View]) -> String {
    let (info, (references, hits)) = (&views[0].info, references_and_hits(views));
    let [segment, page_cache] = memory(views).map(units::bytes);
    let period = |period: u64| units::bytes(period.saturating_mul(views[0].unit_bytes));
    format!(
        "{}  {}  period {}  references {}  hits {}  segment {segment}  page cache {page_cache}",
        style::paint(BOLD, format_args!("{:016x}", info.signature.0)),
        style::paint(style::of_class(info.class), info.class.name()),
        info.period.map_or("-".into(), period),
        units::count(references),
        units::percent(hits, references),
    )
}

fn to_json(views: &[View], stack: &[Call]) -> Value {
    let (info, (references, hits)) = (&views[0].info, references_and_hits(views));
    let [segment, page_cache] = memory(views);
    let tiers = views.iter().map(|view| {
        json!({
            "tier": if view.is_segments { "segment" } else { "page_cache" },
            "unit_bytes": view.unit_bytes,
            "class": view.info.class.name(),
            "period": view.info.period,
            "references": view.info.references,
            "hits": view.info.hits,
            "resident_bytes": view.resident_bytes,
        })
    });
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
        "references": references,
        "hits": hits,
        "hit_ratio": units::ratio(hits, references),
        "resident_bytes": segment,
        "page_cache_bytes": page_cache,
        "tiers": tiers.collect::<Value>(),
        "stack": stack.collect::<Value>(),
    })
}
