//! `pcc list`

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;

use anyhow::Result;
use pcc_cache::Cache;
use pcc_cache::counters::Count;
use pcc_cache::segment::Listed;
use pcc_settings::Settings;
use serde_json::{Value, json};

use super::stats::Stats;
use crate::support::cache::{access, counters};
use crate::support::output::{self, Table, escape, units};
use crate::support::settings::CacheFlags;

/// List your caches
///
/// Segments that another build of pcc left behind are listed too, since they hold memory until
/// `pcc drop`.
#[derive(clap::Args)]
#[command(mut_arg("PCC_CACHE", |arg| arg.hide(true)))]
pub struct Args {
    /// Print a line of JSON for each cache
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

struct Row {
    segment: Listed,
    /// What the segment's file takes, which needs no knowledge of its layout.
    memory_bytes: u64,
    stats: Result<Stats, String>,
}

impl Row {
    fn of(segment: Listed, settings: &Settings) -> Self {
        let cache = segment.name.as_bytes();
        let settings = Settings { cache, ..*settings };
        let stats = match segment.has_this_layout {
            true => Cache::open(&settings).map_err(|refusal| refusal.to_string()),
            false => Err("made by another build of pcc".into()),
        };
        Self {
            memory_bytes: fs::symlink_metadata(&segment.path).map_or(0, |it| it.blocks() * 512),
            stats: stats.map(|cache| Stats::of(&cache, &settings)),
            segment,
        }
    }

    fn json(&self) -> Value {
        let stats = self.stats.as_ref().ok();
        let totals = stats.map(|stats| stats.snapshot.totals);
        json!({
            "cache": self.segment.name,
            "path": escape::unicode(self.segment.path.as_os_str().as_encoded_bytes()),
            "memory_bytes": self.memory_bytes,
            "problem": self.stats.as_ref().err(),
            "policy": stats.map(|stats| stats.geometry.config.kind.name()),
            "size": stats.map(|stats| stats.geometry.size),
            "resident_bytes": stats.map(Stats::resident_bytes),
            "hit_ratio": totals.and_then(|all| units::ratio(all[Count::Hits], all.references())),
            "page_cache_bytes": stats.and_then(Stats::page_cache_bytes),
            "job_disk_bytes": totals.and_then(|all| all.job_disk_bytes()),
            "job_hit_ratio": totals.and_then(|all| all.job_hit_ratio()),
            "saved_bytes": totals.and_then(|all| all.saved_bytes()),
            "running": stats.map(|stats| stats.snapshot.processes.len()),
        })
    }

    fn cells(&self) -> Vec<String> {
        let name = escape::terminal(&self.segment.name);
        let mut cells = vec![name, units::bytes(self.memory_bytes)];
        cells.extend(match &self.stats {
            Ok(stats) => [
                units::bytes(stats.geometry.size),
                stats.page_cache_bytes().map_or("?".into(), units::bytes),
                counters::hit_rate(&stats.snapshot.totals),
                counters::saved(&stats.snapshot.totals),
                stats.snapshot.processes.len().to_string(),
                stats.geometry.config.kind.name().into(),
            ],
            Err(problem) => ["-", "-", "-", "-", "-", &format!("({problem})")].map(String::from),
        });
        cells
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let settings = values.parse()?;
    let segments = access::segments(&settings)?;
    let rows = segments.into_iter().map(|found| Row::of(found, &settings));
    output::print(if args.json {
        rows.map(|row| format!("{}\n", row.json())).collect()
    } else if rows.len() == 0 {
        format!("you have no cache in {}\n", escape::terminal(settings.dir))
    } else {
        let mut table = Table::new(&[
            "cache",
            ">memory",
            ">segment",
            ">page cache",
            ">hit rate",
            ">saved",
            ">running",
            "policy",
        ]);
        rows.for_each(|row| table.row(row.cells()));
        table.to_string()
    })?;
    Ok(ExitCode::SUCCESS)
}
