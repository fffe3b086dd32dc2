//! Measures a trace, and replays it at a range of cache sizes.

use anyhow::Result;
use foldhash::HashMap;
use pcc_policy::{FileId, Kind, Params};
use pcc_settings::{MAX_SIZE, MIN_SIZE};
use pcc_system::memory::Gauge;
use pcc_trace::Notes;

use super::forecast::{self, Forecast};
use super::order::Tracker;
use super::room::{Basis, Room};
use crate::support::replay::{self, Contender, Replay, Source, Survey, slots_in};

/// Sizes that may be recommended, in percent of the data. Nearer to all of it, LRU's misses fall off a
/// cliff, and a saving would vanish with a little more memory.
const CANDIDATE_SHARES: [u64; 9] = [2, 5, 10, 17, 25, 37, 50, 62, 75];
/// Further sizes that complete the curves.
const LAST_SHARES: [u64; 3] = [85, 95, 104];
/// The most that a simulated cache takes for a block.
const BYTES_PER_BLOCK: u64 = 100;

pub struct Study {
    pub survey: Survey,
    pub notes: Notes,
    pub files: HashMap<FileId, FileUse>,
    pub block_size: u64,
    pub bytes_read: u64,
    /// From the smallest size up. Empty if the trace is.
    pub curve: Vec<Point>,
    /// In the room. `None` if all of the data fits.
    pub forecast: Option<Forecast>,
}

pub struct FileUse {
    /// How many files were first read before this one.
    pub order: usize,
    pub references: u64,
    pub blocks: u64,
}

/// Each policy's misses at one size.
pub struct Point {
    /// As `PCC_SIZE` takes it.
    pub size: u64,
    pub blocks: u32,
    pub is_candidate: bool,
    pub lru: u64,
    pub pcc: u64,
    pub gain: u64,
    /// Only when the curves are plotted.
    pub opt: Option<u64>,
}

impl Study {
    pub fn of(source: &Source, room: &Room, for_plots: bool) -> Result<Study> {
        let mut pass = source.pass_with_notes("reading")?;
        let (mut files, mut tracker) = (HashMap::default(), Tracker::default());
        let survey = Survey::take(&mut pass, for_plots, |reference, is_first| {
            let order = files.len();
            let file = files.entry(reference.file).or_insert(FileUse {
                order,
                references: 0,
                blocks: 0,
            });
            tracker.note(reference);
            file.references += 1;
            file.blocks += u64::from(is_first);
        })?;
        let (block_size, bytes_read) = (pass.references.block_size(), pass.references.bytes());
        let notes = pass.references.into_trace().into_notes();
        let mut study = Study {
            survey,
            notes,
            files,
            block_size,
            bytes_read,
            curve: Vec::new(),
            forecast: None,
        };
        if study.survey.references > 0 {
            study.curve = study.curve(source, &study.sizes(room, for_plots), for_plots)?;
        }
        if !study.fits_in(room) {
            let caches = forecast::caches(room.bytes)
                .map(|(kind, bytes)| (Contender::Live(kind), bytes / block_size));
            let misses = study.misses(source, &caches)?;
            let disk_bytes = std::array::from_fn(|cache| study.bytes_of(misses[cache]));
            study.forecast = Some(Forecast::new(disk_bytes, tracker.order()));
        }
        Ok(study)
    }

    fn fits_in(&self, room: &Room) -> bool {
        self.data_bytes() <= room.bytes
    }

    /// The bytes of all the different blocks read.
    pub fn data_bytes(&self) -> u64 {
        self.bytes_of(self.survey.blocks)
    }

    pub fn bytes_of(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.block_size)
    }

    /// Each size, and whether it is a candidate. With `--size`, that is the only one.
    fn sizes(&self, room: &Room, for_plots: bool) -> Vec<(u64, bool)> {
        let size_of = |share: u64| round_size((self.data_bytes() / 100).saturating_mul(share));
        let (is_fixed, fits) = (room.basis == Basis::Size, self.fits_in(room));
        let mut sizes = Vec::from_iter(is_fixed.then_some((room.bytes, true)));
        if for_plots || fits || !is_fixed {
            sizes.extend(CANDIDATE_SHARES.map(|share| (size_of(share), !is_fixed)));
        }
        if for_plots || fits {
            sizes.extend(LAST_SHARES.map(|share| (size_of(share), false)));
        }
        sizes.extend((for_plots && !fits).then_some((room.bytes.max(MIN_SIZE), false)));
        // Stable, so that of equal sizes a candidate stays.
        sizes.sort_by_key(|&(size, _)| size);
        sizes.dedup_by_key(|&mut (size, _)| size);
        sizes
    }

    fn curve(&self, source: &Source, sizes: &[(u64, bool)], with_opt: bool) -> Result<Vec<Point>> {
        let mut contenders = [Kind::Lru, Kind::Pcc, Kind::Gain]
            .map(Contender::Live)
            .to_vec();
        contenders.extend(with_opt.then_some(Contender::Opt));
        let slots = |size| slots_in(size, self.block_size);
        let caches: Vec<_> = (sizes.iter())
            .flat_map(|&(size, _)| contenders.iter().map(move |&it| (it, slots(size))))
            .collect();
        let misses = self.misses(source, &caches)?;
        let point = |(&(size, is_candidate), misses): (_, &[u64])| {
            Ok(Point {
                size,
                blocks: self.simulated(slots(size))?,
                is_candidate,
                lru: misses[0],
                pcc: misses[1],
                gain: misses[2],
                opt: misses.get(3).copied(),
            })
        };
        (sizes.iter().zip(misses.chunks(contenders.len())))
            .map(point)
            .collect()
    }

    /// A cache larger than the data behaves as one that just holds it, and is cheaper to simulate.
    fn simulated(&self, blocks: u64) -> Result<u32> {
        Ok(blocks.clamp(1, self.survey.blocks).try_into()?)
    }

    /// For each policy and number of blocks. Memory is short where the advice matters, so the caches
    /// take turns in half of it.
    fn misses(&self, source: &Source, caches: &[(Contender, u64)]) -> Result<Vec<u64>> {
        let budget = Gauge::of_this_process().available() / 2 / BYTES_PER_BLOCK;
        let mut misses = Vec::new();
        while misses.len() < caches.len() {
            let (mut replays, mut all_blocks) = (Vec::new(), 0);
            for &(contender, blocks) in &caches[misses.len()..] {
                let blocks = self.simulated(blocks)?;
                all_blocks += u64::from(blocks);
                if all_blocks > budget && !replays.is_empty() {
                    break;
                }
                let (params, future) = (Params::default(), &self.survey.future);
                replays.push(Replay::new(
                    contender,
                    blocks,
                    self.block_size,
                    params,
                    future,
                ));
            }
            let pass = source.pass("simulating")?;
            replay::sweep(pass, &mut replays, replay::all_cores())?;
            misses.extend(replays.iter().map(Replay::misses));
        }
        Ok(misses)
    }
}

/// The nearest size that is short to type and that a live cache can have.
fn round_size(bytes: u64) -> u64 {
    let step = match bytes >> 20 {
        ..8 => MIN_SIZE,
        8..100 => 1 << 20,
        100..10_000 => 10 << 20,
        _ => 1 << 30,
    };
    ((bytes.min(MAX_SIZE) + step / 2) / step * step).max(MIN_SIZE)
}
