//! The extents that a job has touched. Each is on one of three lists, oldest first.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::Damaged;
use pcc_system::hash::mix;

use super::pool::{Chained, Checked, Link, Pool, PoolHeader};
use crate::shape::{EXTENT_BYTES, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    /// It has no pages that the job may drop: they have left, or are somebody else's.
    Idle,
    /// Its pages were fetched, and the policy has not heard of them yet.
    Waiting,
    /// The policy has it.
    Held,
}

/// A bit for each unit of an extent.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Masks {
    /// The job has brought it in, now or earlier.
    pub ours: u16,
    /// Ours, and believed to be resident.
    pub held: u16,
    /// Held, and not used since it came from disk.
    pub fresh: u16,
    /// It was resident when the job first came to it.
    pub foreign: u16,
    /// The kernel's own read-ahead brought it, so it may be part of a large folio.
    pub read_ahead: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Extent {
    file: u32,
    number: u32,
    next: Link,
    older: Link,
    newer: Link,
    /// The count of references when it joined its list.
    stamp: u32,
    masks: Masks,
    /// Its list plus one, or zero while the entry is free.
    list: u16,
}

const _: () = assert!(size_of::<Extent>() == EXTENT_BYTES);

/// Sixteen neighbours get neighbouring buckets, which a scan finds in one cache line.
fn hash(file: u32, number: u32) -> u64 {
    mix(u64::from(file) << 32 | u64::from(number >> 4)) ^ u64::from(number & 15)
}

impl Chained for Extent {
    fn hash(&self) -> u64 {
        hash(self.file, self.number)
    }

    fn next(&self) -> Link {
        self.next
    }

    fn set_next(&mut self, next: Link) {
        self.next = next;
    }
}

impl Extent {
    /// A position in the table of files.
    pub fn file(&self) -> u32 {
        self.file
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn masks(&self) -> Masks {
        self.masks
    }

    pub fn list(&self) -> List {
        match self.list {
            2 => List::Waiting,
            3 => List::Held,
            _ => List::Idle,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Ends {
    oldest: Link,
    newest: Link,
    pages: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct ExtentsHeader {
    pool: PoolHeader,
    lists: [Ends; 3],
    references: u64,
}

pub(crate) struct Extents<'a> {
    shape: Shape,
    lists: &'a mut [Ends; 3],
    references: &'a mut u64,
    pool: Pool<'a, Extent>,
}

impl<'a> Extents<'a> {
    pub fn new(
        shape: Shape,
        header: &'a mut ExtentsHeader,
        buckets: &'a mut [Link],
        entries: &'a mut [Extent],
    ) -> Self {
        let ExtentsHeader {
            pool,
            lists,
            references,
        } = header;
        Self {
            shape,
            lists,
            references,
            pool: Pool::new(pool, buckets, entries),
        }
    }

    /// How many slots have memory.
    #[inline]
    pub fn slots(&self) -> usize {
        self.pool.used().len()
    }

    pub fn all(&self) -> impl Iterator<Item = &Extent> {
        self.pool.used().iter().filter(|extent| extent.list != 0)
    }

    #[inline]
    pub fn get(&self, slot: u32) -> Checked<Extent> {
        self.pool.get(slot).copied()
    }

    #[inline]
    pub fn find(&self, file: u32, number: u32) -> Checked<Option<u32>> {
        self.pool.find(hash(file, number), |extent| {
            (extent.file, extent.number) == (file, number)
        })
    }

    pub fn oldest(&self, list: List) -> Option<u32> {
        self.lists[list as usize].oldest.get()
    }

    pub fn newest(&self, list: List) -> Option<u32> {
        self.lists[list as usize].newest.get()
    }

    /// The held pages on a list.
    pub fn pages(&self, list: List) -> u64 {
        self.lists[list as usize].pages
    }

    /// References since the extent joined its list.
    pub fn age(&self, extent: &Extent) -> u32 {
        (*self.references as u32).wrapping_sub(extent.stamp)
    }

    pub fn count_reference(&mut self) {
        *self.references = self.references.wrapping_add(1);
    }

    pub fn reserve(&mut self, back: impl FnOnce(Range<usize>) -> bool) -> bool {
        self.pool.reserve(back)
    }

    /// Enters an idle extent. Call after `reserve`.
    pub fn insert(&mut self, file: u32, number: u32) -> Checked<u32> {
        let slot = self.pool.insert(Extent {
            file,
            number,
            ..Extent::default()
        })?;
        self.link(slot, List::Idle)?;

        Ok(slot)
    }

    pub fn remove(&mut self, slot: u32) -> Checked<()> {
        self.unlink(slot)?;
        self.pool.remove(slot)
    }

    /// Changes an extent's pages, and leaves it where it is.
    #[inline]
    pub fn set_masks(&mut self, slot: u32, masks: Masks) -> Checked<()> {
        let extent = self.pool.get_mut(slot)?;
        let (old, new) = (
            self.shape.weight(extent.masks.held),
            self.shape.weight(masks.held),
        );
        extent.masks = masks;
        let pages = &mut self.lists[extent.list() as usize].pages;
        *pages = pages.wrapping_add(new.into()).wrapping_sub(old.into());
        Ok(())
    }

    /// Makes an extent the newest of a list.
    #[inline]
    pub fn move_to(&mut self, slot: u32, list: List) -> Checked<()> {
        self.unlink(slot)?;
        self.link(slot, list)
    }

    fn link(&mut self, slot: u32, list: List) -> Checked<()> {
        let ends = &mut self.lists[list as usize];
        let older = std::mem::replace(&mut ends.newest, Link::to(slot));
        match older.get() {
            Some(older) => self.pool.get_mut(older)?.newer = Link::to(slot),
            None => ends.oldest = Link::to(slot),
        }
        let extent = self.pool.get_mut(slot)?;
        (extent.older, extent.newer) = (older, Link::NONE);
        (extent.list, extent.stamp) = (list as u16 + 1, *self.references as u32);
        ends.pages = ends
            .pages
            .wrapping_add(self.shape.weight(extent.masks.held).into());
        Ok(())
    }

    fn unlink(&mut self, slot: u32) -> Checked<()> {
        let extent = self.get(slot)?;
        if extent.list == 0 {
            return Err(Damaged("a free extent is in use"));
        }
        let ends = &mut self.lists[extent.list() as usize];
        match extent.older.get() {
            Some(older) => self.pool.get_mut(older)?.newer = extent.newer,
            None => ends.oldest = extent.newer,
        }
        match extent.newer.get() {
            Some(newer) => self.pool.get_mut(newer)?.older = extent.older,
            None => ends.newest = extent.older,
        }
        ends.pages = ends
            .pages
            .wrapping_sub(self.shape.weight(extent.masks.held).into());
        Ok(())
    }

    /// Recounts the lists.
    pub fn validate(&self) -> Checked<()> {
        let mut listed = 0;
        for list in [List::Idle, List::Waiting, List::Held] {
            let (mut next, mut pages) = (self.oldest(list), 0);
            while let Some(slot) = next {
                let extent = self.get(slot)?;
                listed += 1;
                let is_in_place =
                    extent.list() == list && (extent.masks.held == 0) == (list == List::Idle);
                if listed > self.slots()
                    || !is_in_place
                    || self.find(extent.file, extent.number)? != next
                {
                    return Err(Damaged(
                        "an extent is on the wrong list, or not in its bucket",
                    ));
                }
                pages += u64::from(self.shape.weight(extent.masks.held));
                next = extent.newer.get();
            }
            if pages != self.pages(list) {
                return Err(Damaged("a list's count of pages is off"));
            }
        }
        (listed == self.all().count())
            .then_some(())
            .ok_or(Damaged("an extent is on no list"))
    }
}
