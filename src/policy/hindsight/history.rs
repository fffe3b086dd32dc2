//! When blocks that have left the cache were last used, in four bytes each.

use bytemuck::{Pod, Zeroable};

use crate::math::{BlockKey, Tick, mix, scale};
use crate::memory::{At, Carver, Checked};
use crate::units::{BlockNo, FileId};

/// Four or eight gained nothing on the tuning traces.
const ENTRIES_PER_SLOT: usize = 2;
const RUN: u32 = 64;
const WAYS: usize = 4;
const TIME_BITS: u32 = 15;
const NOTE_BITS: u32 = 7;
const TAG_SHIFT: u32 = TIME_BITS + NOTE_BITS;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;

/// A hash of the run that a block lies in, above its place there. A run's blocks get neighbouring
/// sets, so that a scan seldom waits for memory.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct HistoryKey(u32);

impl HistoryKey {
    #[inline]
    pub fn of(file: FileId, block: BlockNo) -> HistoryKey {
        let run = BlockKey::of(file, BlockNo(block.0 / u64::from(RUN)));
        HistoryKey(run.0 / RUN * RUN + block.0 as u32 % RUN)
    }
}

/// A block that has come back.
pub(crate) struct Returned {
    /// The time since its last use.
    pub age: u32,
    /// The seven bits that the policy left with it.
    pub note: u8,
}

/// An entry is a tag of the block's key, a note and an epoch. One look-up in 256 finds
/// another block's, and times wrap after some hundred times the cache's size: either costs a
/// wrong guess about one block.
pub(crate) struct History<'a> {
    sets: &'a mut [[u32; WAYS]],
    epoch_bits: u32,
}

impl<'a> History<'a> {
    /// With longer epochs, the clock would wrap before an entry's time does.
    pub const LONGEST_EPOCH: u32 = 1 << (32 - TIME_BITS);

    pub const SET_BYTES: usize = size_of::<[u32; WAYS]>();

    /// How many sets a cache gets, if there is memory for `most`.
    #[inline]
    pub fn sets(slots: u32, most: usize) -> usize {
        (slots as usize * ENTRIES_PER_SLOT / WAYS).min(most).max(1)
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, sets: usize, epoch_bits: u32) -> Checked<Self> {
        Ok(History {
            sets: tables.many(sets)?,
            epoch_bits,
        })
    }

    /// Takes the place of its set's oldest entry.
    #[inline]
    pub fn insert(&mut self, key: HistoryKey, last_used: Tick, note: u8, now: Tick) -> Checked<()> {
        let (now, then) = (now.0 >> self.epoch_bits, last_used.0 >> self.epoch_bits);
        let set = self.set_of(key)?;
        let idleness = |entry: &&mut u32| match **entry {
            0 => u32::MAX,
            entry => now.wrapping_sub(entry) & TIME_MASK,
        };
        if let Some(entry) = set.iter_mut().max_by_key(idleness) {
            *entry = tag(key) << TAG_SHIFT | u32::from(note & 127) << TIME_BITS | then & TIME_MASK;
        }
        Ok(())
    }

    /// Removes and returns what is known of the block.
    #[inline]
    pub fn take(&mut self, key: HistoryKey, now: Tick) -> Checked<Option<Returned>> {
        let (epoch_bits, tag) = (self.epoch_bits, tag(key));
        let found = self
            .set_of(key)?
            .iter_mut()
            .find(|entry| **entry >> TAG_SHIFT == tag);
        Ok(found.map(std::mem::take).map(|entry| Returned {
            age: ((now.0 >> epoch_bits).wrapping_sub(entry) & TIME_MASK) << epoch_bits,
            note: (entry >> TIME_BITS) as u8 & 127,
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
    fn a_block_is_remembered_across_the_clocks_wrap_and_the_oldest_makes_room() {
        let mut history = History {
            sets: &mut [[0; WAYS]],
            epoch_bits: 4,
        };
        let now = Tick(32);
        for age in [320, 640, 160, 480, 16] {
            let then = Tick(now.0.wrapping_sub(age));
            history.insert(HistoryKey(age), then, 72, now).unwrap();
        }
        let mut recall = |key| {
            history
                .take(HistoryKey(key), now)
                .unwrap()
                .map(|past| (past.age, past.note))
        };
        assert_eq!(
            [480, 480, 640].map(&mut recall),
            [Some((480, 72)), None, None]
        );
    }
}
