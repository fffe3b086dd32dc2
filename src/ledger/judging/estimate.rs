//! What the kernel alone would read: an LRU list over a sample of the extents.
//!
//! With one extent in `k` followed, a page is a hit if `k` times the sampled pages used since its last
//! use fit in memory. The kernel's own lists and read-ahead are left out. The job's real misses are
//! counted on the same sample, so most of the sampling error cancels in the difference.

use bytemuck::{Pod, Zeroable};

use crate::shape::{ESTIMATE_BYTES, SAMPLES, Shape};

const RECENT: usize = SAMPLES as usize;
const SEEN: usize = 2048;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Sample {
    key: u32,
    mask: u16,
    units: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Estimate {
    /// Newest first.
    recent: [Sample; RECENT],
    /// By hash. Entries overwrite each other, so some survive a loop of many times the memory.
    seen: [Sample; SEEN],
}

const _: () = assert!(size_of::<Estimate>() == ESTIMATE_BYTES);

/// How many pages the kernel alone would hold for the job.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    pub most: u64,
    /// Pages of others, such as code that has run. The kernel lets some of them go, and not all.
    pub contested: u64,
}

impl Capacity {
    /// Extents differ in how much of the contested part they get, so that misses rise gradually.
    fn for_key(self, key: u64) -> u64 {
        let short = 255 - ((key & 255) << 8).isqrt();
        self.most.saturating_sub(self.contested / 256 * short)
    }
}

/// What the kernel alone would have done about a use.
#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub missed: u16,
    /// The part of that which the job had used before.
    pub missed_again: u16,
    /// The part of the use that the job had used before, and how many pages it has used since.
    pub reused: u16,
    pub distance: u64,
}

impl Estimate {
    pub fn observe(&mut self, shape: Shape, key: u64, mask: u16, capacity: Capacity) -> Verdict {
        let short_key = (key >> 8) as u32;
        let place = self
            .recent
            .iter()
            .position(|sample| sample.key == short_key);
        let end = place.unwrap_or(RECENT - 1);
        let units: u32 = self.recent[..end]
            .iter()
            .map(|sample| u32::from(sample.units))
            .sum();
        let distance = u64::from(units) * u64::from(shape.weight(1)) * u64::from(shape.period());
        let last = place.map_or(0, |place| self.recent[place].mask);
        let resident = if distance < capacity.for_key(key) {
            last
        } else {
            0
        };
        self.recent.copy_within(..end, 1);
        let now = resident | mask;
        self.recent[0] = Sample {
            key: short_key,
            mask: now,
            units: now.count_ones() as u16,
        };

        let seen = &mut self.seen[(key >> 20) as usize % SEEN];
        let before = if seen.key == short_key { seen.mask } else { 0 };
        *seen = Sample {
            key: short_key,
            mask: before | mask,
            units: 0,
        };
        let missed = mask & !resident;
        Verdict {
            missed,
            missed_again: missed & before,
            reused: mask & (before | last),
            distance: place.map_or(u64::MAX, |_| distance),
        }
    }
}
