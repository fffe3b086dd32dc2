//! A table whose entries are found by a hash, and get their memory as they are first needed.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::Damaged;
use pcc_system::hash::spread;

pub(crate) type Checked<T> = Result<T, Damaged>;
/// Puts memory behind some of the ledger's bytes, and says whether it could.
pub(crate) type Back<'a> = &'a dyn Fn(Range<usize>) -> bool;

/// Entries get their memory this many at a time.
pub(crate) const CHUNK: u32 = 256;
/// A longer chain is damage: chains average under one entry.
const MAX_CHAIN: usize = 128;

/// A table position or nothing, stored so that zeroed memory is nothing.
#[repr(transparent)]
#[derive(Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct Link(u32);

impl Link {
    pub const NONE: Self = Self(0);

    pub fn to(position: u32) -> Self {
        Self(position.wrapping_add(1))
    }

    #[inline]
    pub fn get(self) -> Option<u32> {
        self.0.checked_sub(1)
    }
}

pub(crate) trait Chained: Pod {
    fn hash(&self) -> u64;
    /// The next entry in the bucket, or on the free list.
    fn next(&self) -> Link;
    fn set_next(&mut self, next: Link);
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct PoolHeader {
    used: u32,
    free: Link,
}

pub(crate) struct Pool<'a, T> {
    header: &'a mut PoolHeader,
    buckets: &'a mut [Link],
    entries: &'a mut [T],
}

impl<'a, T: Chained> Pool<'a, T> {
    pub fn new(header: &'a mut PoolHeader, buckets: &'a mut [Link], entries: &'a mut [T]) -> Self {
        Self {
            header,
            buckets,
            entries,
        }
    }

    /// The entries that have memory, free ones included.
    #[inline]
    pub fn used(&self) -> &[T] {
        &self.entries[..self.entries.len().min(self.header.used as usize)]
    }

    #[inline]
    pub fn get(&self, position: u32) -> Checked<&T> {
        self.used()
            .get(position as usize)
            .ok_or(Damaged("a ledger's index is out of range"))
    }

    #[inline]
    pub fn get_mut(&mut self, position: u32) -> Checked<&mut T> {
        self.get(position)?;
        Ok(&mut self.entries[position as usize])
    }

    #[inline]
    fn bucket(&self, hash: u64) -> usize {
        (spread(hash & !15, self.buckets.len()) ^ (hash & 15) as usize).min(self.buckets.len() - 1)
    }

    #[inline]
    pub fn find(&self, hash: u64, is_it: impl Fn(&T) -> bool) -> Checked<Option<u32>> {
        let mut link = self.buckets[self.bucket(hash)];
        for _ in 0..MAX_CHAIN {
            match link.get() {
                Some(position) if !is_it(self.get(position)?) => link = self.get(position)?.next(),
                found => return Ok(found),
            }
        }
        Err(Damaged("a ledger's chain has no end"))
    }

    /// Makes sure of a free entry, if need be by asking `back` for the memory of some new ones.
    pub fn reserve(&mut self, back: impl FnOnce(Range<usize>) -> bool) -> bool {
        let used = self.used().len();
        let chunk = used..self.entries.len().min(used + CHUNK as usize);
        if self.header.free == Link::NONE && !chunk.is_empty() && back(chunk.clone()) {
            self.header.used = chunk.end as u32;
            for position in chunk.rev() {
                self.entries[position].set_next(self.header.free);
                self.header.free = Link::to(position as u32);
            }
        }
        self.header.free != Link::NONE
    }

    /// Call after `reserve`.
    pub fn insert(&mut self, mut entry: T) -> Checked<u32> {
        let position = self
            .header
            .free
            .get()
            .ok_or(Damaged("a ledger's table is full"))?;
        self.header.free = self.get(position)?.next();
        let bucket = self.bucket(entry.hash());
        entry.set_next(std::mem::replace(
            &mut self.buckets[bucket],
            Link::to(position),
        ));
        *self.get_mut(position)? = entry;
        Ok(position)
    }

    pub fn remove(&mut self, position: u32) -> Checked<()> {
        let (entry, link) = (*self.get(position)?, Link::to(position));
        let bucket = self.bucket(entry.hash());
        if self.buckets[bucket] == link {
            self.buckets[bucket] = entry.next();
        } else {
            let before = self.find(entry.hash(), |other| other.next() == link)?;
            let before = before.ok_or(Damaged("a ledger's entry is not in its bucket"))?;
            self.get_mut(before)?.set_next(entry.next());
        }
        let mut freed = T::zeroed();
        freed.set_next(std::mem::replace(&mut self.header.free, link));
        *self.get_mut(position)? = freed;
        Ok(())
    }
}
