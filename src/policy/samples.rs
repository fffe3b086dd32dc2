//! References that are followed until their block is used again, cached or not: PCC's block table.

use bytemuck::{Pod, Zeroable};

use crate::math::{BlockKey, Tick, mix, scale};
use crate::memory::{At, Carver, Checked};

const WAYS: usize = 4;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Sample {
    pub key: BlockKey,
    pub time: Tick,
    /// The table entry that the outcome is credited to.
    pub owner: u16,
    /// The policy's own.
    pub note: u16,
}

pub(crate) struct Samples<'a> {
    sets: &'a mut [[Sample; WAYS]],
}

impl<'a> Samples<'a> {
    pub const ENTRY_BYTES: usize = size_of::<Sample>();

    /// The nearest usable capacity that is at most `wanted`, or one set.
    pub fn capacity(wanted: usize) -> usize {
        (wanted / WAYS).max(1) * WAYS
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, capacity: usize) -> Checked<Self> {
        Ok(Samples {
            sets: tables.many(capacity / WAYS)?,
        })
    }

    fn set_of(&mut self, key: BlockKey) -> Checked<&mut [Sample; WAYS]> {
        self.sets.at_mut(scale(key.0, self.sets.len()))
    }

    /// Removes and returns the block's sample.
    #[inline]
    pub fn take(&mut self, key: BlockKey) -> Checked<Option<Sample>> {
        let found = self
            .set_of(key)?
            .iter_mut()
            .find(|sample| sample.key == key);
        Ok(found.map(std::mem::take))
    }

    /// Adds a sample and returns the one that made room for it. That one is picked at random:
    /// dropping the oldest would hide every loop that is longer than the table.
    pub fn insert(&mut self, sample: Sample) -> Checked<Option<Sample>> {
        let set = self.set_of(sample.key)?;
        let way = (set.iter().position(|way| way.key == BlockKey::NONE))
            .unwrap_or_else(|| scale((mix(sample.time.0.into()) >> 32) as u32, WAYS) as usize);
        let displaced = std::mem::replace(&mut set[way], sample);
        Ok((displaced.key != BlockKey::NONE).then_some(displaced))
    }
}
