//! What is kept of each block: when it was used last, how often, and at what pace.

use bytemuck::{Pod, Zeroable};

use crate::hindsight::HistoryKey;
use crate::math::Tick;

/// The uses that a block's mean interval spans.
const USES_AVERAGED: u8 = 16;
/// An interval counts in parts of the model's unit: two to this power of them.
const FRACTION_BITS: u32 = 4;
const SAMPLED: u8 = 0x80;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Record {
    pub(super) last_used: Tick,
    pub(super) key: HistoryKey,
    pub(super) interval: u16,
    pub(super) row: u16,
    pub(super) site: u16,
    pub(super) habit: u8,
    /// Its uses, and whether the last is followed; zero if untracked.
    pub(super) state: u8,
}

impl Record {
    #[inline]
    pub(super) fn state(usage: Usage, is_sampled: bool) -> u8 {
        usage.uses | (u8::from(is_sampled) * SAMPLED)
    }

    #[inline]
    pub(super) fn is_tracked(&self) -> bool {
        self.state != 0
    }

    #[inline]
    pub(super) fn is_sampled(&self) -> bool {
        self.state & SAMPLED != 0
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        Usage {
            interval: self.interval,
            uses: (self.state & !SAMPLED).max(1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Usage {
    /// The mean time between its uses.
    pub interval: u16,
    /// From 1 to [`USES_AVERAGED`].
    uses: u8,
}

impl Usage {
    pub const FIRST: Usage = Usage {
        interval: 0,
        uses: 1,
    };

    /// With one more use, `age` after the last. The model's unit is two to the power `unit_bits`.
    #[inline]
    pub fn after(self, age: u32, unit_bits: u32) -> Usage {
        let new = (u64::from(age) << FRACTION_BITS >> unit_bits).min(u16::MAX.into()) as u32;
        let (old, count) = (u32::from(self.interval), u32::from(self.uses));
        Usage {
            interval: ((old * (count - 1) + new) / count) as u16,
            uses: self.uses.min(USES_AVERAGED - 1) + 1,
        }
    }

    #[inline]
    pub fn reuses(self) -> u8 {
        self.uses - 1
    }

    /// The mean interval in the model's units, if the block has been used again.
    #[inline]
    pub fn pace(self) -> Option<u16> {
        (self.uses > 1).then_some(self.interval >> FRACTION_BITS)
    }

    /// For the history: the interval to a power of two, and up to four uses.
    pub fn note(self) -> u8 {
        (self.interval.max(1).ilog2() as u8) << 2 | self.reuses().min(3)
    }

    pub fn from_note(note: u8) -> Usage {
        Usage {
            interval: (3u32 << (note >> 2 & 15) >> 1) as u16,
            uses: (note & 3) + 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_keeps_the_doubling_of_the_pace_and_up_to_four_uses() {
        for age in [100, 5000, u32::MAX] {
            let mut usage = Usage::FIRST;
            for reuses in [1, 2, 3, 3, 3] {
                usage = usage.after(age, 3);
                let recalled = Usage::from_note(usage.note());
                assert_eq!(recalled.reuses(), reuses);
                assert_eq!(
                    recalled.pace().unwrap().ilog2(),
                    (age / 8).min(4095).ilog2()
                );
            }
        }
    }
}
