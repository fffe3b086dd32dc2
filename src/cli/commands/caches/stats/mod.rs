//! `pcc stats`

mod files;
mod interval;
mod json;
mod prometheus;
mod text;

use std::cmp::Reverse;
use std::num::NonZeroU64;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use files::ResidentFile;
use pcc_cache::{Cache, Geometry, Snapshot};
use pcc_policy::Class;
use pcc_settings::Settings;

use crate::support::cache::access;
use crate::support::cache::ledgers::{self, JobState};
use crate::support::output;
use crate::support::settings::CacheFlags;

pub use interval::parse_seconds;

/// Show what a cache has saved and what it holds, by tier, program and process
///
/// A program's row stays after its processes have gone. A running process adds to the counters in
/// batches, so its latest reads may be missing.
#[derive(clap::Args)]
pub struct Args {
    /// List the files in the segment, and those that jobs have in the page cache
    #[arg(long)]
    files: bool,

    /// Print one line of JSON
    #[arg(long)]
    json: bool,

    /// Print Prometheus text
    #[arg(long, conflicts_with_all = ["json", "interval"])]
    prometheus: bool,

    /// Print a line every SECONDS: that interval's traffic, or with --json the totals
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_seconds)]
    interval: Option<Duration>,

    /// Stop after N intervals
    #[arg(short = 'n', long, value_name = "N", requires = "interval")]
    count: Option<NonZeroU64>,

    /// Set the counters to zero after printing them; the cached blocks stay
    #[arg(short, long, conflicts_with = "interval")]
    zero: bool,

    #[command(flatten)]
    cache: CacheFlags,
}

/// A cache at one moment, with the busiest programs and processes first.
pub struct Stats {
    pub name: String,
    pub geometry: Geometry,
    pub snapshot: Snapshot,
    /// `None` if the ledgers could not be looked at.
    pub jobs: Option<Vec<JobState>>,
    memory_taken: u64,
    files: Option<Vec<ResidentFile>>,
}

impl Stats {
    pub fn of(cache: &Cache, settings: &Settings) -> Self {
        let mut snapshot = cache.snapshot();
        (snapshot.programs).sort_by_key(|row| Reverse(row.counters.bytes_used()));
        (snapshot.processes).sort_by_key(|row| Reverse(row.counters.bytes_used()));
        Self {
            name: access::name(settings),
            geometry: *cache.geometry(),
            snapshot,
            jobs: ledgers::jobs(cache),
            memory_taken: access::memory_taken(settings),
            files: None,
        }
    }

    /// `None` while there is no cache. Opens it anew, so that a watcher follows `pcc drop`.
    pub fn if_present(settings: &Settings) -> Result<Option<Self>> {
        Ok(access::open_if_present(settings)?.map(|cache| Self::of(&cache, settings)))
    }

    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.geometry.config.block_size.into())
    }

    /// The room for blocks: the size less the bookkeeping.
    pub fn capacity_bytes(&self) -> u64 {
        self.bytes(self.geometry.config.slots.into())
            .min(self.geometry.size)
    }

    pub fn resident_bytes(&self) -> u64 {
        self.bytes(self.snapshot.partitions.iter().sum::<u64>() + self.snapshot.pending_blocks)
    }

    /// The most that the segment and the ledgers take from the system now.
    pub fn memory_bytes(&self) -> u64 {
        let segment = self.bytes(self.snapshot.backed_blocks) + self.geometry.bookkeeping_bytes();
        segment.max(self.memory_taken)
    }

    pub fn jobs(&self) -> &[JobState] {
        self.jobs.as_deref().unwrap_or_default()
    }

    /// What all jobs have brought into the page cache.
    pub fn page_cache_bytes(&self) -> Option<u64> {
        let held = self.jobs.as_ref()?.iter().map(|job| job.held);
        Some(held.fold(0, u64::saturating_add))
    }

    /// A partition's bytes in the segment, and in the page cache.
    pub fn partition(&self, class: Class) -> [u64; 2] {
        let held = self.jobs().iter().map(|job| job.partitions[class as usize]);
        let blocks = self.snapshot.partitions[class as usize];
        [self.bytes(blocks), held.fold(0, u64::saturating_add)]
    }
}

impl Args {
    fn look(&self, cache: &Cache, settings: &Settings) -> Stats {
        Stats {
            files: self.files.then(|| files::resident(cache)),
            ..Stats::of(cache, settings)
        }
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let values = args.cache.resolve()?;
    let settings = values.parse()?;
    if let Some(pause) = args.interval {
        return interval::watch(&args, &settings, pause).map(|()| ExitCode::SUCCESS);
    }
    let cache = access::open(&settings)?;
    let stats = args.look(&cache, &settings);
    if args.zero {
        access::locked(&cache, |locked| locked.zero_counters())?;
    }
    output::print(match (args.json, args.prometheus, &stats.files) {
        (true, ..) => format!("{}\n", json::render(&stats)),
        (_, true, _) => prometheus::render(&stats),
        (.., Some(files)) => files::table(files).to_string(),
        _ if args.zero => text::render(&stats) + "\nthe counters are now zero\n",
        _ => text::render(&stats),
    })?;
    Ok(ExitCode::SUCCESS)
}
