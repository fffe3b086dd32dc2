//! `pcc stats --interval`: a line at a time, in the manner of vmstat.

use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use pcc_cache::counters::Counters;
use pcc_policy::Class;
use pcc_settings::Settings;

use super::{Args, Stats, json};
use crate::support::Usage;
use crate::support::cache::access;
use crate::support::cache::counters::{self, CLASS_HEADINGS, TRAFFIC_HEADINGS};
use crate::support::output::{self, units};

pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().trim_end_matches('s').parse().ok();
    seconds
        .filter(|seconds| (0.01..=86_400.0).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("expected a number of seconds from 0.01 to 86400".into())
}

fn print_columns(cells: impl Iterator<Item = String>) -> Result<()> {
    let line: String = cells.map(|cell| format!(" {cell:>11}")).collect();
    Ok(output::print(line + "\n")?)
}

/// A cache that is not there yet, or not any more, is waited for.
pub fn watch(args: &Args, settings: &Settings, pause: Duration) -> Result<()> {
    let totals = |stats: &Option<Stats>| {
        (stats.as_ref()).map_or(Counters::default(), |stats| stats.snapshot.totals)
    };
    if args.files && !args.json {
        bail!(Usage("--files with --interval needs --json".into()));
    }
    let mut before = totals(&Stats::if_present(settings)?);
    if !args.json {
        let headings = TRAFFIC_HEADINGS.iter().chain(&CLASS_HEADINGS);
        print_columns(headings.map(|heading| heading[1..].into()))?;
    }
    for _ in 0..args.count.map_or(u64::MAX, u64::from) {
        thread::sleep(pause);
        let stats = access::open_if_present(settings)?.map(|cache| args.look(&cache, settings));
        let now = totals(&stats);
        if !args.json {
            let traffic = counters::traffic_cells(&counters::since(&now, &before));
            let sizes = stats.map(|it| Class::ALL.map(|class| it.partition(class).iter().sum()));
            let sizes = sizes.unwrap_or_default().map(units::bytes);
            print_columns(traffic.into_iter().chain(sizes))?;
        } else if let Some(stats) = stats {
            output::print(format_args!("{}\n", json::render(&stats)))?;
        }
        before = now;
    }
    Ok(())
}
