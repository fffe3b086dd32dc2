//! When blocks that have left the cache were last used, in four bytes each.

use bytemuck::{Pod, Zeroable};

use crate::math::{BlockKey, Tick, mix, quarter_log2, scale};
use crate::memory::{At, Carver, Checked};
use crate::sizing::Sizing;
use crate::units::{BlockNo, FileId};

/// Four or eight gained nothing on the tuning traces.
const ENTRIES_PER_SLOT: usize = 2;
const RUN: u32 = 64;
const WAYS: usize = 4;
const TIME_BITS: u32 = 15;
const INTERVAL_BITS: u32 = 7;
const TAG_SHIFT: u32 = TIME_BITS + INTERVAL_BITS;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;

/// A hash of the run that a block lies in, above its place there. A run's blocks get neighbouring
/// sets, so that a scan seldom waits for memory.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct HistoryKey(u32);

impl HistoryKey {
    #[inline]
    pub fn of(file: FileId, block: BlockNo) -> HistoryKey {
        let run = BlockKey::of(file, BlockNo(block.0 / u64::from(RUN)));
        HistoryKey(run.0 / RUN * RUN + block.0 as u32 % RUN)
    }
}

/// A time between two uses, to within a fifth.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Interval(u8);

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

/// An entry is a tag of the block's key, an interval and an epoch. One look-up in 256 finds
/// another block's, and times wrap after some hundred times the cache's size: either costs a
/// wrong guess about one block.
pub(super) struct History<'a> {
    sets: &'a mut [[u32; WAYS]],
    epoch_bits: u32,
}

impl<'a> History<'a> {
    /// With longer epochs, the clock would wrap before an entry's time does.
    pub const LONGEST_EPOCH: u32 = 1 << (32 - TIME_BITS);

    #[inline]
    fn sets(sizing: &Sizing) -> usize {
        let wanted = sizing.slots as usize * ENTRIES_PER_SLOT / WAYS;
        wanted
            .min(sizing.entries(35, size_of::<[u32; WAYS]>()))
            .max(1)
    }

    pub fn bytes(sizing: &Sizing) -> usize {
        Self::sets(sizing) * size_of::<[u32; WAYS]>()
    }

    #[inline]
    pub fn open(sizing: &Sizing, tables: &mut Carver<'a>, epoch_bits: u32) -> Checked<Self> {
        Ok(History {
            sets: tables.many(Self::sets(sizing))?,
            epoch_bits,
        })
    }

    /// Takes the place of its set's oldest entry.
    #[inline]
    pub fn insert(
        &mut self,
        key: HistoryKey,
        last_used: Tick,
        interval: Interval,
        now: Tick,
    ) -> Checked<()> {
        let (now, then) = (now.0 >> self.epoch_bits, last_used.0 >> self.epoch_bits);
        let set = self.set_of(key)?;
        let idleness = |entry: &&mut u32| match **entry {
            0 => u32::MAX,
            entry => now.wrapping_sub(entry) & TIME_MASK,
        };
        if let Some(entry) = set.iter_mut().max_by_key(idleness) {
            *entry =
                tag(key) << TAG_SHIFT | u32::from(interval.0 & 127) << TIME_BITS | then & TIME_MASK;
        }
        Ok(())
    }

    /// Removes and returns what is known of the block.
    #[inline]
    pub fn take(&mut self, key: HistoryKey, now: Tick) -> Checked<Option<Past>> {
        let (epoch_bits, tag) = (self.epoch_bits, tag(key));
        let found = self
            .set_of(key)?
            .iter_mut()
            .find(|entry| **entry >> TAG_SHIFT == tag);
        Ok(found.map(std::mem::take).map(|entry| Past {
            age: ((now.0 >> epoch_bits).wrapping_sub(entry) & TIME_MASK) << epoch_bits,
            interval: Interval((entry >> TIME_BITS) as u8 & 127),
        }))
    }

    fn set_of(&mut self, key: HistoryKey) -> Checked<&mut [u32; WAYS]> {
        let (set, count) = (
            scale(key.0, self.sets.len()) + key.0 % RUN,
            self.sets.len() as u32,
        );
        self.sets
            .at_mut(if set < count { set } else { set % count })
    }
}

/// Never zero, which marks an empty place.
#[inline]
fn tag(key: HistoryKey) -> u32 {
    ((mix(key.0.into()) >> (32 + TAG_SHIFT)) as u32).max(1)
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

    #[test]
    fn a_block_is_remembered_across_the_clocks_wrap_and_the_oldest_makes_room() {
        let mut history = History {
            sets: &mut [[0; WAYS]],
            epoch_bits: 4,
        };
        let now = Tick(32);
        for age in [320, 640, 160, 480, 16] {
            let then = Tick(now.0.wrapping_sub(age));
            history
                .insert(HistoryKey(age), then, Interval::of(72), now)
                .unwrap();
        }
        let mut recall = |key| {
            history
                .take(HistoryKey(key), now)
                .unwrap()
                .map(|past| (past.age, past.interval.time()))
        };
        assert_eq!(
            [480, 480, 640].map(&mut recall),
            [Some((480, Some(72))), None, None]
        );
    }
}
