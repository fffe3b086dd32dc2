//! A ledger's dimensions, and where its tables are.
//!
//! ```text
//!  has memory from the start                      gets it as it fills
//! ┌────────┬──────────┬─────────┬───────────────┬─────────┬────────────────┬───────┬───────┐
//! │ header │ estimate │ buckets │ policy tables │ extents │ policy records │ files │ paths │
//! └────────┴──────────┴─────────┴───────────────┴─────────┴────────────────┴───────┴───────┘
//! ```

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::Config;
use pcc_system::hash::{mix, spread};

use crate::words::FileName;

pub(crate) const HEADER_BYTES: usize = 1024;
pub(crate) const ESTIMATE_BYTES: usize = 24 << 10;
pub(crate) const EXTENT_BYTES: usize = 36;
pub(crate) const FILE_BYTES: usize = 48;
const PATH_BYTES: usize = 64;

/// The estimate follows this many of the slots.
pub(crate) const SAMPLES: u32 = 1024;
const MIN_SLOTS: u64 = 256;
const MAX_SLOTS: u64 = 1 << 20;
/// An extent has at least 16 KiB.
const MIN_EXTENT_SHIFT: u32 = 2;
const MAX_EXTENT_SHIFT: u32 = 20;
/// An extent's masks have this many bits, as a shift.
const MASK_SHIFT: u32 = 4;

/// A file is cut into *extents* of equal size. Each has a slot, and in its masks a bit for each *unit*,
/// which is a page unless the extent has more than sixteen.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Shape {
    pub slots: u32,
    /// An extent's pages, as a shift.
    pub extent_shift: u32,
}

pub(crate) struct Places {
    pub estimate: usize,
    pub extent_buckets: usize,
    pub file_buckets: usize,
    pub trail_index: usize,
    pub policy_tables: usize,
    pub extents: usize,
    pub policy_records: usize,
    pub files: usize,
    pub paths: usize,
    pub end: usize,
}

/// The bytes of some entries in a table that begins at `start`.
pub(crate) fn bytes_of(start: usize, each: usize, entries: &Range<usize>) -> Range<usize> {
    start + entries.start * each..start + entries.end * each
}

impl Shape {
    /// The finest shape for this many pages of memory that needs no more than `bytes`. It has slots
    /// for twice the memory: not all extents are full, and those that have left are remembered.
    pub fn fitting(memory_pages: u64, bytes: u64, policy: &Config) -> Option<Self> {
        (MIN_EXTENT_SHIFT..=MAX_EXTENT_SHIFT)
            .map(|extent_shift| (extent_shift, (memory_pages * 2) >> extent_shift))
            .filter(|&(_, slots)| slots <= MAX_SLOTS)
            .map(|(extent_shift, slots)| Self {
                slots: slots.max(MIN_SLOTS) as u32,
                extent_shift,
            })
            .find(|shape| shape.bytes(policy) as u64 <= bytes)
    }

    /// A shape that was read from shared memory may be anything.
    pub fn is_valid(self) -> bool {
        (MIN_SLOTS..=MAX_SLOTS).contains(&self.slots.into())
            && self.extent_shift <= MAX_EXTENT_SHIFT
    }

    pub fn extent_bytes(self) -> u64 {
        4096 << self.extent_shift
    }

    /// The most memory that it can take.
    pub fn bytes(self, policy: &Config) -> usize {
        self.places(policy).end
    }

    /// What needs memory before the ledger is first opened.
    pub fn fixed_bytes(self, policy: &Config) -> usize {
        self.places(policy).extents
    }

    /// The policy gets the budget of small blocks, however large an extent is.
    pub(crate) fn config(self, policy: &Config) -> Config {
        Config {
            slots: self.slots,
            block_size: 4096,
            ..*policy
        }
    }

    /// Where extents are large, most files have only one.
    pub(crate) fn files(self) -> usize {
        self.slots as usize >> u32::from(self.extent_shift <= MIN_EXTENT_SHIFT)
    }

    pub(crate) fn places(self, policy: &Config) -> Places {
        let (slots, config) = (self.slots as usize, self.config(policy));
        let mut end = HEADER_BYTES;
        let mut place = |bytes: usize| {
            let start = end;
            end = (end + bytes).next_multiple_of(8);
            start
        };
        Places {
            estimate: place(ESTIMATE_BYTES),
            extent_buckets: place(slots * 4),
            file_buckets: place(self.files() * 4),
            trail_index: place(self.files() * 4),
            policy_tables: place(config.table_bytes()),
            extents: place(slots * EXTENT_BYTES),
            policy_records: place(slots * config.record_bytes()),
            files: place(self.files() * FILE_BYTES),
            paths: place(self.files() * PATH_BYTES),
            end: end.next_multiple_of(4096),
        }
    }

    /// How many extents each sampled one stands for.
    #[inline]
    pub(crate) fn period(self) -> u32 {
        self.slots.div_ceil(SAMPLES).max(1)
    }

    /// The extent's key, if it is in the sample. One in each period is, so that a scan is sampled evenly.
    #[inline]
    pub(crate) fn sampled(self, file: FileName, extent: u32) -> Option<u64> {
        let period = self.period();
        let key = mix(file.id().0 ^ u64::from(extent / period));
        (spread(key, period as usize) as u32 == extent % period).then_some(key)
    }

    /// Whether the estimate follows any of these pages.
    #[inline]
    pub fn is_any_sampled(self, file: FileName, pages: Range<u32>) -> bool {
        self.pieces(pages)
            .any(|(extent, ..)| self.sampled(file, extent).is_some())
    }

    #[inline]
    fn unit_shift(self) -> u32 {
        self.extent_shift.saturating_sub(MASK_SHIFT)
    }

    /// How many pages a mask stands for.
    #[inline]
    pub(crate) fn weight(self, mask: u16) -> u32 {
        mask.count_ones() << self.unit_shift()
    }

    /// The extents that some pages lie in, each with their mask and how many they are.
    #[inline]
    pub(crate) fn pieces(self, pages: Range<u32>) -> impl Iterator<Item = (u32, u16, u32)> {
        let extents = match pages.is_empty() {
            true => 0..0,
            false => pages.start >> self.extent_shift..((pages.end - 1) >> self.extent_shift) + 1,
        };
        extents.map(move |extent| {
            let base = extent << self.extent_shift;
            let first = pages.start.saturating_sub(base);
            let last = (pages.end - 1 - base).min((1 << self.extent_shift) - 1);
            let mask = (2u32 << (last >> self.unit_shift())) - (1 << (first >> self.unit_shift()));
            (extent, mask as u16, last - first + 1)
        })
    }

    /// The pages of each run of bits in an extent's mask.
    pub(crate) fn runs(self, extent: u32, mask: u16) -> impl Iterator<Item = Range<u32>> {
        let page = move |unit: u32| {
            (extent << self.extent_shift).saturating_add(unit << self.unit_shift())
        };
        let mut rest = u32::from(mask);
        std::iter::from_fn(move || {
            let first = Some(rest.trailing_zeros()).filter(|_| rest != 0)?;
            let end = first + (rest >> first).trailing_ones();
            rest &= u32::MAX << end;
            Some(page(first)..page(end))
        })
    }
}
