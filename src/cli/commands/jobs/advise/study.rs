//! Measures a trace, and replays it at a range of cache sizes.

use anyhow::Result;
use foldhash::HashMap;
use pcc_policy::{FileId, Kind, Params};
use pcc_settings::{MAX_SIZE, MIN_SIZE};
use pcc_trace::Notes;

use crate::support::replay::{self, Contender, Replay, Source, Survey, slots_in};

/// Sizes that may be recommended, in percent of the data. Nearer to all of it, LRU's misses fall off a
/// cliff, and a saving would vanish with a little more memory.
const CANDIDATE_SHARES: [u64; 9] = [2, 5, 10, 17, 25, 37, 50, 62, 75];
/// Further sizes that complete the plotted curves.
const PLOTTED_SHARES: [u64; 3] = [85, 95, 104];

pub struct Study {
    pub survey: Survey,
    pub notes: Notes,
    pub files: HashMap<FileId, FileUse>,
    pub block_size: u64,
    pub bytes_read: u64,
    /// From the smallest size up. Empty if the trace is.
    pub curve: Vec<Point>,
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
    /// With a `fixed_size`, that is the only candidate.
    pub fn of(source: &Source, fixed_size: Option<u64>, for_plots: bool) -> Result<Study> {
        let mut pass = source.pass_with_notes("reading")?;
        let mut files = HashMap::default();
        let survey = Survey::take(&mut pass, for_plots, |reference, is_first| {
            let order = files.len();
            let file = files.entry(reference.file).or_insert(FileUse {
                order,
                references: 0,
                blocks: 0,
            });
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
        };
        if study.survey.references > 0 {
            study.curve = study.replay(source, &study.sizes(fixed_size, for_plots), for_plots)?;
        }
        Ok(study)
    }

    /// The bytes of all the different blocks read.
    pub fn data_bytes(&self) -> u64 {
        self.bytes_of(self.survey.blocks)
    }

    pub fn bytes_of(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.block_size)
    }

    /// Each size, and whether it is a candidate.
    fn sizes(&self, fixed_size: Option<u64>, for_plots: bool) -> Vec<(u64, bool)> {
        let size_of = |share: u64| round_size((self.data_bytes() / 100).saturating_mul(share));
        let mut sizes = Vec::from_iter(fixed_size.map(|size| (size, true)));
        if for_plots || fixed_size.is_none() {
            sizes.extend(CANDIDATE_SHARES.map(|share| (size_of(share), fixed_size.is_none())));
        }
        if for_plots {
            sizes.extend(PLOTTED_SHARES.map(|share| (size_of(share), false)));
        }
        // Stable, so that of equal sizes a candidate stays.
        sizes.sort_by_key(|&(size, _)| size);
        sizes.dedup_by_key(|&mut (size, _)| size);
        sizes
    }

    fn replay(&self, source: &Source, sizes: &[(u64, bool)], with_opt: bool) -> Result<Vec<Point>> {
        let mut contenders = [Kind::Lru, Kind::Pcc, Kind::Gain]
            .map(Contender::Live)
            .to_vec();
        contenders.extend(with_opt.then_some(Contender::Opt));
        let mut replays = Vec::new();
        for &(size, _) in sizes {
            // A cache larger than the data behaves as one that just holds it, and is cheaper to simulate.
            let blocks = slots_in(size, self.block_size)
                .clamp(1, self.survey.blocks)
                .try_into()?;
            let replay = |&contender| {
                Replay::new(
                    contender,
                    blocks,
                    self.block_size,
                    Params::default(),
                    &self.survey.future,
                )
            };
            replays.extend(contenders.iter().map(replay));
        }
        replay::sweep(
            source.pass("simulating")?,
            &mut replays,
            replay::all_cores(),
        )?;
        let point = |(&(size, is_candidate), replays): (_, &[Replay])| Point {
            size,
            blocks: replays[0].blocks,
            is_candidate,
            lru: replays[0].misses(),
            pcc: replays[1].misses(),
            gain: replays[2].misses(),
            opt: replays.get(3).map(Replay::misses),
        };
        Ok(sizes
            .iter()
            .zip(replays.chunks(contenders.len()))
            .map(point)
            .collect())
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
