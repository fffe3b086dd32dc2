//! The marginal gain of the other partition, from ghost buffers and Belady's lifetime curve
//! (UBM, section 3.3).
//!
//! The curve says that LRU with `n` blocks misses `c * n^-k` times per reference. Two sizes fix
//! `c` and `k`. The paper leaves them open; ours are the partition's size, and that size plus
//! the ghosts, so that the curve fits best where it is used. Its slope at `n` is `k * misses / n`.

use bytemuck::{Pod, Zeroable};

use crate::math::{BlockKey, log2, scale};
use crate::memory::{At, Carver, Checked};
use crate::sizing::Sizing;

/// The name of a block that has left the partition.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Ghost {
    key: BlockKey,
    /// How many had left before it.
    departure: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Counts {
    departures: u32,
    /// The next three fade together.
    references: u32,
    misses: u32,
    ghost_hits: u32,
}

pub(super) struct Ghosts<'a> {
    counts: &'a mut Counts,
    ghosts: &'a mut [Ghost],
    /// How many blocks larger the imagined partition is.
    reach: u32,
    /// References after which the counts are halved.
    memory: u32,
}

impl<'a> Ghosts<'a> {
    fn reach(sizing: &Sizing) -> u32 {
        (sizing.slots / 4).max(4)
    }

    /// Ghosts overwrite each other on a collision, so each gets several places.
    fn capacity(sizing: &Sizing) -> usize {
        (Self::reach(sizing) as usize * 4)
            .min(sizing.entries(15, size_of::<Ghost>()))
            .max(1)
    }

    pub fn bytes(sizing: &Sizing) -> usize {
        size_of::<Counts>() + Self::capacity(sizing) * size_of::<Ghost>()
    }

    #[inline]
    pub fn open(sizing: &Sizing, tables: &mut Carver<'a>) -> Checked<Self> {
        Ok(Ghosts {
            counts: tables.one()?,
            ghosts: tables.many(Self::capacity(sizing))?,
            reach: Self::reach(sizing),
            memory: sizing.slots.saturating_mul(16).max(1024),
        })
    }

    /// Counts a reference of any class.
    #[inline]
    pub fn tick(&mut self) {
        let counts = &mut *self.counts;
        counts.references = counts.references.wrapping_add(1);
        if counts.references >= self.memory {
            counts.references /= 2;
            counts.misses /= 2;
            counts.ghost_hits /= 2;
        }
    }

    pub fn note_departure(&mut self, key: BlockKey) -> Checked<()> {
        let departure = self.counts.departures;
        self.counts.departures = departure.wrapping_add(1);
        *self.ghost_of(key)? = Ghost { key, departure };
        Ok(())
    }

    /// Counts a reference that enters the partition from outside it.
    pub fn note_miss(&mut self, key: BlockKey) -> Checked<()> {
        self.counts.misses = self.counts.misses.saturating_add(1);
        let ghost = self.ghost_of(key)?;
        if ghost.key == key {
            let departure = std::mem::take(ghost).departure;
            let is_within_reach = self.counts.departures.wrapping_sub(departure) <= self.reach;
            self.counts.ghost_hits = self
                .counts
                .ghost_hits
                .saturating_add(is_within_reach.into());
        }
        Ok(())
    }

    /// Hits per reference that one more block would bring to a partition of `held` blocks.
    pub fn marginal_gain(&self, held: u32) -> f32 {
        let Counts {
            references,
            misses,
            ghost_hits,
            ..
        } = *self.counts;
        if ghost_hits == 0 {
            return 0.0;
        }
        let (small, large) = (held as f32 + 1.0, held as f32 + 1.0 + self.reach as f32);
        let (at_small, at_large) = (
            misses as f32 + 1.0,
            misses.saturating_sub(ghost_hits) as f32 + 1.0,
        );
        let k = log2(at_small / at_large) / log2(large / small);
        k * at_small / (small * references.max(1) as f32)
    }

    fn ghost_of(&mut self, key: BlockKey) -> Checked<&mut Ghost> {
        self.ghosts.at_mut(scale(key.0, self.ghosts.len()))
    }
}
