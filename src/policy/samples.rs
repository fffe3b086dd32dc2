//! References that are followed until their block is used again, cached or not: PCC's block table.

use bytemuck::Pod;

use crate::math::{BlockKey, Tick, scale};
use crate::memory::{At, Carver, Checked};

const WAYS: usize = 4;

pub(crate) trait Sample: Pod {
    /// [`BlockKey::NONE`] in an empty place.
    fn key(&self) -> BlockKey;
    fn time(&self) -> Tick;
}

pub(crate) struct Samples<'a, S> {
    sets: &'a mut [[S; WAYS]],
}

impl<'a, S: Sample> Samples<'a, S> {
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

    pub fn as_mut_slice(&mut self) -> &mut [S] {
        self.sets.as_flattened_mut()
    }

    /// Removes and returns the block's sample.
    #[inline]
    pub fn take(&mut self, key: BlockKey) -> Checked<Option<S>> {
        let found = self
            .set_of(key)?
            .iter_mut()
            .find(|sample| sample.key() == key);
        Ok(found.map(|sample| std::mem::replace(sample, S::zeroed())))
    }

    /// Adds a sample and returns the one that made room for it. That is the younger of two
    /// picked at random: dropping the oldest would hide every loop longer than the table.
    pub fn insert(&mut self, sample: S, now: Tick) -> Checked<Option<S>> {
        let set = self.set_of(sample.key())?;
        let free = set.iter().position(|way| way.key() == BlockKey::NONE);
        let way = free.unwrap_or_else(|| {
            let picks = [0, 8].map(|shift| (now.random() >> shift) as usize % WAYS);
            std::cmp::min_by_key(picks[0], picks[1], |&way| now.since(set[way].time()))
        });
        let displaced = std::mem::replace(&mut set[way], sample);
        Ok(free.is_none().then_some(displaced))
    }

    fn set_of(&mut self, key: BlockKey) -> Checked<&mut [S; WAYS]> {
        self.sets.at_mut(scale(key.0, self.sets.len()))
    }
}
