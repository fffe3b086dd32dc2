//! Where things are in a segment.
//!
//! ```text
//! reserved at creation                                       reserved as the cache fills
//! ┌────────┬─────────┬───────────┬─────────┬───────┬────────┬───────┬────────┬───────┬────────┐
//! │ header │ intents │ processes │ buckets │ notes │ policy │ slots │ policy │ files │ blocks │
//! │        │ pending │ programs  │         │       │ tables │       │ records│       │        │
//! │        │ copies  │           │         │       │        │       │        │       │        │
//! └────────┴─────────┴───────────┴─────────┴───────┴────────┴───────┴────────┴───────┴────────┘
//!  ╰──────────────────────────────── at most 2.5% of the size ──────────────────────╯
//! ```
//!
//! The jobs' ledgers follow the blocks in the file, and are mapped apart.
//!
//! Zeroed memory is an empty cache, so creating one writes only the header.

use bytemuck::{Pod, Zeroable};
use crossbeam::utils::CachePadded;
use pcc_policy::{Config, Kind, Params};
use pcc_settings::{MAX_SIZE, MIN_SIZE};

use crate::counters::{COUNTERS, ROW_COUNTERS};
use crate::shared_memory::integers::{Link, Wide, Word};

pub(crate) const PAGE: usize = 4096;
/// Differs between any two builds whose segments might.
pub const LAYOUT: &str = env!("PCC_LAYOUT");
/// Consecutive blocks of a file hash to one cache line of buckets.
pub(crate) const BUCKET_GROUP: usize = 16;
const MIN_SLOTS: usize = 8;

// One value of each field of `LastUser` is left for "no row".
pub(crate) const MAX_PROCESSES: usize = (1 << 10) - 1;
pub(crate) const MAX_PROGRAMS: usize = (1 << 8) - 1;

pub(crate) const MAX_JOBS: usize = 32;
pub(crate) const JOB_WORDS: usize = 8;

// The bytes of each table's entry. A table whose type has another size does not build.
pub(super) const INTENT_BYTES: usize = 20;
pub(super) const COPY_BYTES: usize = 16;
pub(super) const PENDING_BYTES: usize = 8;
pub(super) const PROCESS_BYTES: usize = 16 + 8 * ROW_COUNTERS;
pub(super) const PROGRAM_BYTES: usize = 48 + 8 * ROW_COUNTERS;
pub(super) const SLOT_BYTES: usize = 20;
pub(super) const FILE_BYTES: usize = 48;

/// What the first process decided. Written once, and copied out before it is used.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Charter {
    magic: [u8; 8],
    layout: [u8; 8],
    size: u64,
    sizing: u64,
    ledger_space: u64,
    block_size: u32,
    policy: u32,
    params: Params,
}

const MAGIC: [u8; 8] = *b"pcc-shm\0";

#[repr(C)]
pub(crate) struct Header {
    charter: [Wide; size_of::<Charter>() / 8],
    pub status: CachePadded<Status>,
    pub lock: CachePadded<LockWords>,
    pub guarded: Guarded,

    pub mapped_files: [Word; 128],
    /// What `/proc/locks` last said of leases, and until when that is believed.
    pub leases: [Wide; 2],
}

/// Read by every hit, and hardly ever written.
#[repr(C)]
pub(crate) struct Status {
    /// Hits are off while these differ.
    pub wipes_asked: Word,
    pub wipes_done: Word,
    pub retired: Word,
    pub open_users: Word,
    pub intents_used: Word,
    /// Some job keeps a full ledger, so a new process should find out whether it is its own.
    pub has_full_ledger: Word,
    /// A profile has been loaded, so a new ledger starts from what the segment's policy knows.
    pub has_profile: Word,
}

#[repr(C)]
pub(crate) struct LockWords {
    pub holder: Word,
    /// Moves whenever the lock is taken or released.
    pub turn: Word,
    /// The turn at which somebody gave up waiting, plus one.
    pub stuck_turn: Word,
    pub last_token: Word,
}

/// Each table's own few integers, which it names. Written only under the lock.
#[repr(C)]
pub(crate) struct Guarded {
    pub slots: [Word; 4],
    pub pending: [Word; 1],
    pub files: [Word; 4],
    pub processes: [Word; 3],
    pub notes: [Word; 2],
    pub jobs: [Wide; MAX_JOBS * JOB_WORDS],
    pub totals: [Wide; COUNTERS],
}

/// `count` items, from byte `start` of the segment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Region {
    pub start: usize,
    pub count: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Regions {
    pub intents: Region,
    pub copies: Region,
    pub pending: Region,
    pub processes: Region,
    pub programs: Region,
    pub block_buckets: Region,
    pub file_buckets: Region,
    pub note_buckets: [Region; 2],
    pub note_words: [Region; 2],
    pub policy_tables: Region,
    pub slots: Region,
    pub policy_records: Region,
    pub files: Region,
    pub blocks_start: usize,
}

impl Regions {
    fn plan(config: &Config, files: usize, sizing: Sizing) -> Self {
        let slots = config.slots as usize;
        // Notes are sized by memory, as large blocks do not mean fewer call sites.
        let pages = slots * config.block_size as usize / PAGE;
        // A small segment names the call sites of the ledgers too.
        let least = if sizing == Sizing::Chosen { 256 } else { 4096 };
        let note_words = [
            (pages / 3).clamp(least, 1 << 17),
            (pages / 4).clamp(128, 1 << 19),
        ];
        let mut end = size_of::<Header>();
        let mut place = |count: usize, each: usize| {
            let start = end.next_multiple_of(64);
            end = start + count * each;
            Region { start, count }
        };
        Self {
            intents: place((pages / 64).clamp(64, 1024), INTENT_BYTES),
            copies: place((pages / 128).clamp(16, 256) * 4, COPY_BYTES),
            pending: place((slots / 4).clamp(4, 16384), PENDING_BYTES),
            processes: place((pages / 64).clamp(16, MAX_PROCESSES), PROCESS_BYTES),
            programs: place((pages / 256).clamp(8, MAX_PROGRAMS), PROGRAM_BYTES),
            block_buckets: place(
                (slots * 3 / 2).next_multiple_of(BUCKET_GROUP),
                size_of::<Link>(),
            ),
            file_buckets: place(slots / 4 + 1, size_of::<Link>()),
            note_buckets: note_words.map(|words| place(words / 4, size_of::<Link>())),
            note_words: note_words.map(|words| place(words, size_of::<Wide>())),
            policy_tables: place(config.table_bytes(), 1),
            slots: place(slots, SLOT_BYTES),
            policy_records: place(slots * config.record_bytes(), 1),
            files: place(files, FILE_BYTES),
            blocks_start: end.next_multiple_of(PAGE),
        }
    }
}

/// What `PCC_SIZE` said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sizing {
    Chosen,
    /// Nothing: the segment is small, and so is each job's part in it.
    Automatic,
    /// Zero.
    NoBlocks,
}

/// A cache's size, block size and policy, and the layout that follows from them.
#[derive(Clone, Copy)]
pub struct Geometry {
    /// Zero if it has no blocks.
    pub size: u64,
    pub sizing: Sizing,
    /// The most bytes for all ledgers together.
    pub(crate) ledger_space: u64,
    pub config: Config,
    pub(crate) regions: Regions,
}

impl Geometry {
    /// `None` if the size holds too few blocks.
    pub fn new(size: u64, block_size: u32, kind: Kind, params: Params) -> Option<Self> {
        Self::sized(size, Sizing::Chosen, block_size, kind, params)
    }

    pub(crate) fn sized(
        size: u64,
        sizing: Sizing,
        block_size: u32,
        kind: Kind,
        params: Params,
    ) -> Option<Self> {
        let size = if sizing == Sizing::NoBlocks {
            MIN_SIZE
        } else {
            size
        };
        let is_valid = (MIN_SIZE..=MAX_SIZE).contains(&size)
            && block_size.is_power_of_two()
            && (4096..=1 << 20).contains(&block_size);
        if !is_valid {
            return None;
        }
        let (bytes, block) = (size as usize, block_size as usize);
        let config_for = |slots: usize| Config {
            kind,
            slots: slots as u32,
            block_size,
            params,
        };
        // The file table gets what the other tables leave of the 2.5%. Under 4 MiB the smallest
        // tables are over that share by themselves, and take it from the blocks.
        let budget = bytes / 40 / PAGE * PAGE;
        let most_slots = (bytes - budget) / block;
        let others = Regions::plan(&config_for(most_slots), 0, sizing)
            .files
            .start;
        let files = (budget.saturating_sub(others) / FILE_BYTES)
            .min(most_slots)
            .max(if sizing == Sizing::Automatic {
                (most_slots / 4).clamp(32, 256)
            } else {
                32
            });
        let bookkeeping = Regions::plan(&config_for(most_slots), files, sizing).blocks_start;
        let slots = most_slots.min(bytes.checked_sub(bookkeeping)? / block);
        let config = config_for(slots);
        let geometry = Self {
            size: if sizing == Sizing::NoBlocks { 0 } else { size },
            sizing,
            ledger_space: 0,
            config,
            regions: Regions::plan(&config, files, sizing),
        };
        (slots >= MIN_SLOTS).then_some(geometry)
    }

    pub fn bookkeeping_bytes(&self) -> u64 {
        self.regions.blocks_start as u64
    }

    /// The length of the segment's file, without the ledgers.
    pub fn segment_bytes(&self) -> u64 {
        self.bookkeeping_bytes() + u64::from(self.config.slots) * u64::from(self.config.block_size)
    }

    /// How many files can have blocks in the cache at once.
    pub fn max_files(&self) -> usize {
        self.regions.files.count
    }

    pub(crate) fn charter(&self) -> Charter {
        let Config {
            kind,
            block_size,
            params,
            ..
        } = self.config;
        let layout = LAYOUT.as_bytes().try_into().unwrap_or_default();
        Charter {
            magic: MAGIC,
            layout,
            size: self.size,
            sizing: self.sizing as u64,
            ledger_space: self.ledger_space,
            block_size,
            policy: kind.code(),
            params,
        }
    }

    pub(crate) fn from_charter(charter: &Charter) -> Option<Self> {
        if charter.magic != MAGIC || charter.layout != LAYOUT.as_bytes() {
            return None;
        }
        let sizings = [Sizing::Chosen, Sizing::Automatic, Sizing::NoBlocks];
        let (sizing, kind) = (
            *sizings.get(charter.sizing as usize)?,
            Kind::from_code(charter.policy)?,
        );
        let geometry = Self::sized(
            charter.size,
            sizing,
            charter.block_size,
            kind,
            charter.params,
        )?;
        Some(Self {
            ledger_space: charter.ledger_space.min(MAX_SIZE),
            ..geometry
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bookkeeping_is_at_most_a_fortieth_and_everything_fits_the_size() {
        for kind in Kind::ALL {
            for mebibytes in [4, 5, 7, 16, 33, 100, 256, 2048, 2560, 1 << 20] {
                for block_size in [4 << 10, 8 << 10, 64 << 10] {
                    let size = mebibytes << 20;
                    let geometry =
                        Geometry::new(size, block_size, kind, Params::default()).unwrap();
                    let case = format!("{} {mebibytes}M {block_size}", kind.name());
                    assert!(geometry.bookkeeping_bytes() <= size / 40, "{case}");
                    assert!(geometry.segment_bytes() <= size, "{case}");
                }
            }
        }
    }

    #[test]
    fn the_smallest_size_works_but_not_with_the_largest_blocks() {
        let smallest =
            |block_size| Geometry::new(MIN_SIZE, block_size, Kind::Pcc, Params::default());
        assert!(smallest(4096).is_some_and(|geometry| geometry.segment_bytes() <= MIN_SIZE));
        assert!(smallest(1 << 20).is_none());
    }
}
