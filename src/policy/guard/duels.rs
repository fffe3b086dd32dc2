//! How much shorter a newcomer's span must be than that of the block that it pushes out.
//!
//! Without a margin, the blocks of one loop would push each other out just before their turns, and the
//! more so if its order is shuffled. So some of the pairs are followed until one has been used twice,
//! and the margin grows while that is the block that had to go.

use bytemuck::{Pod, Zeroable};

use crate::hindsight::HistoryKey;
use crate::math::Tick;

const PAIRS: usize = 8;
/// A newcomer's span counts as this many tenths of itself, and up to `MOST_EXTRA` more.
const LEAST_TENTHS: u32 = 13;
const MOST_EXTRA: u32 = 17;

/// All zeroes is none. A newcomer has an even place, and its rival the next.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Duels {
    keys: [HistoryKey; 2 * PAIRS],
    uses: [u8; 2 * PAIRS],
    began: [Tick; PAIRS],
    extra: u32,
    open: u32,
}

impl Duels {
    #[inline]
    pub fn newcomer_tenths(&self) -> u64 {
        (LEAST_TENTHS + self.extra.min(MOST_EXTRA)).into()
    }

    /// A pair that has waited for `patience` is given up.
    pub fn begin(&mut self, newcomer: HistoryKey, rival: HistoryKey, now: Tick, patience: u32) {
        let is_free =
            |&pair: &usize| self.open >> pair & 1 == 0 || now.since(self.began[pair]) > patience;
        if let Some(pair) = (0..PAIRS).find(is_free) {
            self.keys[2 * pair..][..2].copy_from_slice(&[newcomer, rival]);
            self.uses[2 * pair..][..2].fill(0);
            self.began[pair] = now;
            self.open |= 1 << pair;
        }
    }

    #[inline]
    pub fn note_use(&mut self, key: HistoryKey) {
        if self.open != 0 && self.keys.contains(&key) {
            self.score(key);
        }
    }

    #[cold]
    fn score(&mut self, key: HistoryKey) {
        for place in 0..2 * PAIRS {
            let bit = 1 << (place / 2);
            if self.keys[place] != key
                || self.open & bit == 0
                || std::mem::replace(&mut self.uses[place], 1) == 0
            {
                continue;
            }
            self.open &= !bit;
            self.extra = match place % 2 {
                0 => self.extra.min(MOST_EXTRA).saturating_sub(1),
                _ => self.extra.saturating_add(1).min(MOST_EXTRA),
            };
        }
    }
}
