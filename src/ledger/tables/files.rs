//! The files that have extents in the ledger, and their paths, by which a closed one is found again.
//! Paths lie in a ring, where new ones overwrite the oldest.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::pool::{Chained, Checked, Link, Pool, PoolHeader};
use crate::shape::FILE_BYTES;
use crate::words::FileName;

/// The kernel reads no further ahead than this, in two windows of the largest usual size.
const MAX_CREDIT: u32 = 32 << 8;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct File {
    name: FileName,
    /// Counts from the ring's first byte ever.
    path_at: u64,
    path_length: u32,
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

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct FilesHeader {
    pool: PoolHeader,
    paths_end: u64,
}

pub(crate) struct Files<'a> {
    pool: Pool<'a, File>,
    paths_end: &'a mut u64,
    paths: &'a mut [u8],
}

impl<'a> Files<'a> {
    pub fn new(
        header: &'a mut FilesHeader,
        buckets: &'a mut [Link],
        entries: &'a mut [File],
        paths: &'a mut [u8],
    ) -> Self {
        let FilesHeader { pool, paths_end } = header;
        Self {
            pool: Pool::new(pool, buckets, entries),
            paths_end,
            paths,
        }
    }

    #[inline]
    pub fn find(&self, name: FileName) -> Checked<Option<u32>> {
        self.pool.find(name.id().0, |file| file.name == name)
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

    /// How many bytes have been written since the file's path, if it has one.
    fn path_age(&self, file: &File) -> Option<u64> {
        (file.path_length != 0).then(|| self.paths_end.wrapping_sub(file.path_at))
    }

    pub fn path(&self, file: u32) -> Option<&[u8]> {
        let file = self.pool.get(file).ok()?;
        self.path_age(file)
            .filter(|&age| age <= self.paths.len() as u64)?;
        let start = (file.path_at % self.paths.len() as u64) as usize;
        self.paths.get(start..start + file.path_length as usize)
    }

    /// Whether the file has no path, or one that is soon to be overwritten.
    pub fn wants_path(&self, file: u32) -> bool {
        let age = self
            .pool
            .get(file)
            .ok()
            .and_then(|file| self.path_age(file));
        age.is_none_or(|age| age > self.paths.len() as u64 * 7 / 8)
    }

    /// `back` is asked for the memory of the ring's bytes on its first lap.
    pub fn set_path(
        &mut self,
        file: u32,
        path: &[u8],
        back: impl FnOnce(Range<usize>) -> bool,
    ) -> Checked<()> {
        let (ring, mut at) = (self.paths.len() as u64, *self.paths_end);
        if at % ring + path.len() as u64 > ring {
            at = at.wrapping_add(ring - at % ring);
        }
        let place = (at % ring) as usize..(at % ring) as usize + path.len();
        let has_memory = place.start > 0 && (place.start - 1) / 4096 == place.end / 4096;
        if place.end <= self.paths.len()
            && (has_memory || back(place.start..(place.end + 4096).min(self.paths.len())))
        {
            self.paths[place].copy_from_slice(path);
            *self.paths_end = at.wrapping_add(path.len() as u64);
            let file = self.pool.get_mut(file)?;
            (file.path_at, file.path_length) = (at, path.len() as u32);
        }
        Ok(())
    }
}
