//! One policy at one size, whatever its kind.

use anyhow::Result;
use clap::value_parser;
use pcc_cache::Geometry;
use pcc_policy::baselines::{self, Baseline, Constructor, Future, Opt};
use pcc_policy::{Config, Kind, Params, Reference, VecCache};

/// A policy that the simulator can run.
#[derive(Clone, Copy)]
pub enum Contender {
    Live(Kind),
    Baseline(&'static str, Constructor),
    Opt,
}

impl Contender {
    pub fn all() -> impl Iterator<Item = Contender> {
        let baselines = baselines::ALL.map(|(name, new)| Contender::Baseline(name, new));
        Kind::ALL
            .map(Contender::Live)
            .into_iter()
            .chain(baselines)
            .chain([Contender::Opt])
    }

    pub fn name(self) -> &'static str {
        match self {
            Contender::Live(kind) => kind.name(),
            Contender::Baseline(name, _) => name,
            Contender::Opt => "opt",
        }
    }

    pub fn is_opt(self) -> bool {
        matches!(self, Contender::Opt)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "The papers' parameters")]
pub struct ParamFlags {
    /// pcc: run the algorithm as published, without the guard against mixed traffic
    #[arg(long)]
    no_guard: bool,

    /// pcc, hybrid: new blocks after which a signature is sequential
    #[arg(long, value_name = "N", default_value_t = Params::default().threshold)]
    threshold: u32,

    /// pcc, hybrid: follow one block in this many
    #[arg(long, value_name = "N", default_value_t = Params::default().sampling_period, value_parser = value_parser!(u32).range(1..))]
    sampling_period: u32,

    /// ubm, hybrid: consecutive blocks that make a sequence
    #[arg(long, value_name = "N", default_value_t = Params::default().sequence_length, value_parser = value_parser!(u32).range(1..))]
    sequence_length: u32,

    /// dear: a process's references between two detections
    #[arg(long, value_name = "N", default_value_t = Params::default().dear_period, value_parser = value_parser!(u32).range(1..))]
    dear_period: u32,

    /// dear: the parts into which each ordered list is cut
    #[arg(long, value_name = "N", default_value_t = Params::default().dear_sublists, value_parser = value_parser!(u32).range(2..))]
    dear_sublists: u32,
}

impl ParamFlags {
    pub fn params(&self) -> Params {
        Params {
            guard: (!self.no_guard).into(),
            threshold: self.threshold,
            sampling_period: self.sampling_period,
            sequence_length: self.sequence_length,
            dear_period: self.dear_period,
            dear_sublists: self.dear_sublists,
        }
    }
}

/// How many blocks a live cache of `bytes` holds beside its bookkeeping.
///
/// Below 4 MiB that depends a little on the policy. The default one's count serves for all, so that
/// they compete on equal terms. Where no live cache can be made, its 2.5% is taken off.
pub fn slots_in(bytes: u64, block_size: u64) -> u64 {
    let live = Geometry::new(bytes, block_size as u32, Kind::Pcc, Params::default());
    live.map_or((bytes - bytes / 40) / block_size, |live| {
        live.config.slots.into()
    })
}

enum Model<'a> {
    Live(VecCache),
    Baseline(Box<dyn Baseline>),
    Opt(Opt<'a>),
}

/// A cache that starts empty and counts its hits.
pub struct Replay<'a> {
    pub contender: Contender,
    pub blocks: u32,
    pub references: u64,
    pub hits: u64,
    model: Model<'a>,
}

impl<'a> Replay<'a> {
    /// `blocks` is at least one. Only `opt` looks at `future`.
    pub fn new(
        contender: Contender,
        blocks: u32,
        block_size: u64,
        params: Params,
        future: &'a Future,
    ) -> Self {
        let model = match contender {
            Contender::Live(kind) => Model::Live(VecCache::new(Config {
                kind,
                slots: blocks,
                block_size: block_size as u32,
                params,
            })),
            Contender::Baseline(_, new) => Model::Baseline(new(blocks as usize)),
            Contender::Opt => Model::Opt(Opt::new(future, blocks as usize)),
        };
        Replay {
            contender,
            blocks,
            references: 0,
            hits: 0,
            model,
        }
    }

    /// The least memory that it takes once it has seen so many different blocks.
    pub fn least_bytes(&self, blocks: u64) -> u64 {
        let per_block = if self.contender.is_opt() { 4 } else { 32 };
        per_block * blocks.min(self.blocks.into())
    }

    pub fn misses(&self) -> u64 {
        self.references - self.hits
    }

    pub fn feed(&mut self, batch: &[Reference]) -> Result<()> {
        self.references += batch.len() as u64;
        match &mut self.model {
            Model::Live(cache) => {
                cache.access_all(batch, |access| self.hits += u64::from(access.hit))?
            }
            Model::Baseline(cache) => {
                self.hits += batch
                    .iter()
                    .filter(|used| cache.access((used.file, used.block)))
                    .count() as u64;
            }
            Model::Opt(hits) => {
                self.hits += hits.take(batch.len()).filter(|&hit| hit).count() as u64
            }
        }
        Ok(())
    }
}
