//! A set of the pages of one chunk.

use std::ops::{BitAnd, BitOr, Range, Sub};

use bytemuck::Zeroable;

/// A chunk's pages. It is aligned in its file, and so holds whole folios.
pub const CHUNK: u32 = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub struct Bits([u64; 8]);

impl Bits {
    pub fn of(pages: Range<u32>) -> Self {
        let below = |page: u32, word: usize| match page.saturating_sub(word as u32 * 64) {
            64.. => u64::MAX,
            bits => (1 << bits) - 1,
        };
        Self(std::array::from_fn(|word| {
            below(pages.end, word) & !below(pages.start, word)
        }))
    }

    #[inline]
    pub fn insert(&mut self, page: u32) {
        self.0[page as usize / 64 % 8] |= 1 << (page % 64);
    }

    pub fn contains(self, page: u32) -> bool {
        self.0[page as usize / 64 % 8] >> (page % 64) & 1 != 0
    }

    pub fn count(self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    fn first(self) -> Option<u32> {
        let word = self.0.iter().position(|&word| word != 0)?;
        Some(word as u32 * 64 + self.0[word].trailing_zeros())
    }

    pub fn last(self) -> Option<u32> {
        let word = self.0.iter().rposition(|&word| word != 0)?;
        Some(word as u32 * 64 + self.0[word].ilog2())
    }

    pub fn runs(mut self) -> impl Iterator<Item = Range<u32>> {
        std::iter::from_fn(move || {
            let first = self.first()?;
            let end = (Self::of(first..CHUNK) - self).first().unwrap_or(CHUNK);
            self = self - Self::of(first..end);
            Some(first..end)
        })
    }

    fn join(self, other: Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| words(self.0[at], other.0[at])))
    }
}

impl BitAnd for Bits {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.join(other, |ours, theirs| ours & theirs)
    }
}

impl BitOr for Bits {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.join(other, |ours, theirs| ours | theirs)
    }
}

impl Sub for Bits {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.join(other, |ours, theirs| ours & !theirs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_cross_words_and_reach_both_ends() {
        let runs = [0..1, 63..129, 130..192, 511..512];
        let bits = runs
            .iter()
            .fold(Bits::default(), |all, run| all | Bits::of(run.clone()));
        assert_eq!(bits.runs().collect::<Vec<_>>(), runs);
        assert_eq!((bits.count(), bits.last()), (130, Some(511)));
        assert!(bits.contains(128) && !bits.contains(129));
        assert_eq!(Bits::of(0..CHUNK).runs().next(), Some(0..CHUNK));
        assert!(Bits::of(7..7).is_empty());
    }
}
