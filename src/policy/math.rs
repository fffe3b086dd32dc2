//! Hashes, a clock and logarithms, small enough that the library needs no libm.

use bytemuck::{Pod, Zeroable};

use crate::units::{BlockNo, FileId};

/// A moment, counted in references. It wraps, so only differences mean anything: a block
/// left alone for 2^32 references looks young once more, and then ages again.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct Tick(pub u32);

impl Tick {
    pub fn advance(&mut self) -> Tick {
        self.0 = self.0.wrapping_add(1);
        *self
    }

    /// Bits that look random, and are the same in every run.
    pub fn random(self) -> u32 {
        (mix(self.0.into()) >> 32) as u32
    }

    pub fn since(self, earlier: Tick) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// A hash of a block's name, never zero. A collision costs a wrong guess, never a wrong byte.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct BlockKey(pub u32);

impl BlockKey {
    pub const NONE: BlockKey = BlockKey(0);

    #[inline]
    pub fn of(file: FileId, block: BlockNo) -> BlockKey {
        let hash = mix(file
            .0
            .wrapping_mul(0xa076_1d64_78bd_642f)
            .wrapping_add(block.0));
        BlockKey(((hash >> 32) as u32).max(1))
    }
}

/// Maps a hash evenly onto `0..count`, by its high bits.
#[inline]
pub(crate) fn scale(hash: u32, count: usize) -> u32 {
    ((u64::from(hash) * count as u64) >> 32) as u32
}

/// `4 * log2(value)`, rounded down along straight lines between powers of two: 0 to 127.
#[inline]
pub(crate) fn quarter_log2(value: u32) -> u32 {
    let value = u64::from(value.max(1));
    let whole = value.ilog2();
    whole * 4 + (((value << 2) >> whole) & 3) as u32
}

/// `log2(value)` to within 0.0001, for a positive value.
pub(crate) fn log2(value: f32) -> f32 {
    let bits = value.to_bits();
    let whole = (bits >> 23) as f32 - 127.0;
    let mantissa = f32::from_bits(bits & 0x007f_ffff | 0x3f80_0000);
    // The series of 2 artanh(z), which is ln(mantissa).
    let z = (mantissa - 1.0) / (mantissa + 1.0);
    let z2 = z * z;
    whole + 2.0 * std::f32::consts::LOG2_E * z * (1.0 + z2 * (1.0 / 3.0 + z2 * (0.2 + z2 / 7.0)))
}

/// Moves an exponential average one `weight`-th of the way to `sample`. Zero is "no average yet".
pub(crate) fn average(old: u32, sample: u32, weight: u32) -> u32 {
    if old == 0 {
        return sample.max(1);
    }
    let weight = u64::from(weight.max(1));
    ((u64::from(old) * (weight - 1) + u64::from(sample) + weight / 2) / weight).max(1) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn log2_agrees_with_the_standard_library() {
        for value in [0.001f32, 0.5, 1.0, 1.01, 1.5, 1.999, 3.0, 1e3, 4e9] {
            assert!((log2(value) - value.log2()).abs() < 1e-4, "{value}");
        }
    }

    #[test]
    fn quarter_log2_has_four_steps_to_a_doubling() {
        let steps = [0, 1, 2, 16, 20, 24, 31, 32, u32::MAX].map(quarter_log2);
        assert_eq!(steps, [0, 0, 4, 16, 17, 18, 19, 20, 127]);
    }

    #[test]
    fn ages_are_right_across_the_clocks_wrap() {
        let mut clock = Tick(u32::MAX);
        assert_eq!(clock.advance().since(Tick(u32::MAX - 4)), 5);
    }
}
