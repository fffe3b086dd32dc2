//! The files that have extents in the ledger.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::FileId;

use super::pool::{Chained, Checked, Link, Pool, PoolHeader};
use super::trail::Place;
use crate::shape::FILE_BYTES;
use crate::words::FileName;

/// The kernel reads no further ahead than this, in two windows of the largest usual size.
const MAX_CREDIT: u32 = 32 << 8;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct File {
    name: FileName,
    step: Place,
    /// How far the job has read from its start, without a gap, since it last began there.
    read_until: u32,
    /// Where its latest use ended.
    last_end: u32,
    padding: u32,
    next: Link,
    extents: u32,
    /// Pages that the job has read from disk, and that no extent has been given yet.
    credit: u32,
}

const _: () = assert!(size_of::<File>() == FILE_BYTES);

impl Chained for File {
    fn hash(&self) -> u64 {
        self.name.id().0
    }

    fn next(&self) -> Link {
        self.next
    }

    fn set_next(&mut self, next: Link) {
        self.next = next;
    }
}

pub(crate) struct Files<'a> {
    pool: Pool<'a, File>,
}

impl<'a> Files<'a> {
    pub fn new(
        header: &'a mut PoolHeader,
        buckets: &'a mut [Link],
        entries: &'a mut [File],
    ) -> Self {
        Self {
            pool: Pool::new(header, buckets, entries),
        }
    }

    #[inline]
    pub fn find(&self, id: FileId) -> Checked<Option<u32>> {
        self.pool.find(id.0, |file| file.name.id() == id)
    }

    pub fn name(&self, file: u32) -> Checked<FileName> {
        Ok(self.pool.get(file)?.name)
    }

    pub fn reserve(&mut self, back: impl FnOnce(Range<usize>) -> bool) -> bool {
        self.pool.reserve(back)
    }

    /// Call after `reserve`, and then `hold`.
    pub fn insert(&mut self, name: FileName) -> Checked<u32> {
        self.pool.insert(File {
            name,
            ..File::default()
        })
    }

    /// An entry stays while anything holds it.
    pub fn hold(&mut self, file: u32) -> Checked<()> {
        let extents = &mut self.pool.get_mut(file)?.extents;
        *extents = extents.wrapping_add(1);
        Ok(())
    }

    pub fn release(&mut self, file: u32) -> Checked<()> {
        let extents = &mut self.pool.get_mut(file)?.extents;
        *extents = extents.wrapping_sub(1);
        if *extents == 0 {
            self.pool.remove(file)
        } else {
            Ok(())
        }
    }

    pub fn credit(&self, file: u32) -> Checked<u32> {
        Ok(self.pool.get(file)?.credit)
    }

    pub fn add_credit(&mut self, file: u32, pages: u32) -> Checked<()> {
        let credit = &mut self.pool.get_mut(file)?.credit;
        *credit = (*credit).min(MAX_CREDIT).saturating_add(pages);
        Ok(())
    }

    /// Takes the pages off the file's credit, if that covers them.
    #[inline]
    pub fn spend_credit(&mut self, file: u32, pages: u32) -> Checked<bool> {
        let credit = &mut self.pool.get_mut(file)?.credit;
        Ok(credit
            .checked_sub(pages)
            .map(|left| *credit = left)
            .is_some())
    }

    pub fn step(&self, file: u32) -> Checked<Place> {
        Ok(self.pool.get(file)?.step)
    }

    pub fn set_step(&mut self, file: u32, step: Place) -> Checked<()> {
        self.pool.get_mut(file).map(|file| file.step = step)
    }

    pub fn read_until(&self, file: u32) -> Checked<u32> {
        Ok(self.pool.get(file)?.read_until)
    }

    pub fn last_end(&self, file: u32) -> Checked<u32> {
        Ok(self.pool.get(file)?.last_end)
    }

    /// Says whether the pages go on from where the job had got to.
    pub fn note_read(&mut self, file: u32, pages: Range<u32>) -> Checked<bool> {
        let file = self.pool.get_mut(file)?;
        file.last_end = pages.end;
        let until = &mut file.read_until;
        let goes_on = pages.start == 0 || (pages.start..pages.end).contains(until);
        if goes_on {
            *until = pages.end;
        }
        Ok(goes_on)
    }
}
