//! How the guard remembers the times between a block's uses.

use bytemuck::{Pod, Zeroable};

use crate::math::quarter_log2;

/// A time between two uses, to within a fifth.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Interval(pub u8);

impl Interval {
    pub const NONE: Interval = Interval(0);

    #[inline]
    pub fn of(time: u32) -> Interval {
        Interval(quarter_log2(time).max(1) as u8)
    }

    /// The middle of the times that it stands for.
    #[inline]
    pub fn time(self) -> Option<u64> {
        let code = u32::from(self.0) & 127;
        (code != 0).then(|| u64::from(9 + 2 * (code % 4)) << (code / 4) >> 3)
    }
}

/// A block's last two uses.
#[derive(Clone, Copy)]
pub(super) struct Past {
    /// The time since the last.
    pub age: u32,
    /// The time between them.
    pub interval: Interval,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_is_within_an_eighth_of_its_time() {
        for time in (4..32).flat_map(|bits| [1 << bits, (1 << bits) + 5, u32::MAX >> (31 - bits)]) {
            let error = Interval::of(time).time().unwrap().abs_diff(time.into());
            assert!(error <= u64::from(time / 8), "{time}");
        }
        assert_eq!(Interval::NONE.time(), None);
    }
}
