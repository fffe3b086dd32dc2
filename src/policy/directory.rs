//! A bounded map from 64-bit names to small indices, for tables of signatures and the like.

use bytemuck::{Pod, Zeroable};

use crate::math::{Tick, mix, scale};
use crate::memory::{At, Carver, Checked};

const WAYS: usize = 8;

/// A name can only be in the set that it hashes to. A full set drops its least recently used.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Set {
    names: [u64; WAYS],
    used: [Tick; WAYS],
    /// A bit for each way that holds a name.
    taken: u64,
}

pub(crate) struct Directory<'a> {
    sets: &'a mut [Set],
}

pub(crate) struct Entry {
    pub index: u32,
    /// The caller must reset whatever it keeps at `index`.
    pub is_new: bool,
}

impl<'a> Directory<'a> {
    pub const ENTRY_BYTES: usize = size_of::<Set>() / WAYS;

    /// The nearest usable capacity that is at most `wanted`, or one set.
    pub fn capacity(wanted: usize) -> usize {
        (wanted / WAYS).max(1) * WAYS
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, capacity: usize) -> Checked<Self> {
        Ok(Directory {
            sets: tables.many(capacity / WAYS)?,
        })
    }

    /// Finds the name or makes room for it, and marks it used.
    #[inline]
    pub fn enter(&mut self, name: u64, now: Tick) -> Checked<Entry> {
        let set_index = scale((mix(name) >> 32) as u32, self.sets.len());
        let set = self.sets.at_mut(set_index)?;
        let is_taken = |way: usize| set.taken >> way & 1 != 0;
        let found = (0..WAYS).find(|&way| set.names[way] == name && is_taken(way));
        let way = found.unwrap_or_else(|| {
            let idleness = |&way: &usize| (!is_taken(way), now.since(set.used[way]), WAYS - way);
            (0..WAYS).max_by_key(idleness).unwrap_or(0)
        });
        if found.is_none() {
            set.names[way] = name;
            set.taken |= 1 << way;
        }
        set.used[way] = now;
        Ok(Entry {
            index: set_index * WAYS as u32 + way as u32,
            is_new: found.is_none(),
        })
    }

    /// Every name with its index.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u64)> {
        self.sets.iter().enumerate().flat_map(|(at, set)| {
            (0..WAYS)
                .filter(|way| set.taken >> way & 1 != 0)
                .map(move |way| ((at * WAYS + way) as u32, set.names[way]))
        })
    }
}
