//! The file table: which version of which file the blocks belong to.

use pcc_policy::{Damaged, FileId};
use pcc_system::clock::{MILLISECOND, file_time_ns, monotonic_ns, nanoseconds};
use pcc_system::hash::mix;
use pcc_system::hash::spread;
use rustix::fs::Stat;

use crate::shared_memory::integers::{Link, Wide, Word, shared_struct, view};
use crate::shared_memory::lock::holds_undisturbed;
use crate::shared_memory::mapping::Segment;
use crate::tables::chains::{self, MAX_CHAIN, unchain};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FileKey {
    /// The kernel's device numbers have 32 bits.
    pub device: u32,
    pub inode: u64,
}

impl FileKey {
    #[inline]
    pub fn id(self) -> FileId {
        FileId(mix(mix(self.device.into()) ^ self.inode))
    }
}

/// Tells a filesystem from the others that have had its device number. The default is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Instance(u32);

impl Instance {
    /// Takes 31 bits: an entry has no room for more.
    pub fn from_hash(hash: u64) -> Self {
        Self(((hash >> 33) as u32).max(1))
    }
}

/// One version of a file. Every change to a file moves its ctime, which no user can set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub key: FileKey,
    pub size: u64,
    pub ctime_ns: i64,
    pub instance: Instance,
}

const SECOND: i64 = 1000 * MILLISECOND;

impl Stamp {
    /// Whether `fstat` alone would take the two for one version.
    #[inline]
    pub fn is_alike(&self, other: &Self) -> bool {
        (self.key, self.size, self.ctime_ns) == (other.key, other.size, other.ctime_ns)
    }

    /// How long ago the file changed.
    pub fn age_ns(&self) -> i64 {
        file_time_ns().saturating_sub(self.ctime_ns)
    }

    /// How much longer nothing of this version may be kept. ctime moves before a change lands, and
    /// on a coarse clock the next change may get the same one.
    pub fn unsettled_ns(&self) -> i64 {
        // Small ext4 inodes keep whole seconds.
        let settling = if self.ctime_ns % SECOND == 0 {
            2 * SECOND
        } else {
            SECOND
        };
        match self.age_ns() {
            // A ctime far ahead of the clock will not come again before the clock gets there.
            age if age < -2 * SECOND => 0,
            age => (settling - age).max(0),
        }
    }
}

/// `fstat` does not tell the instance.
impl From<&Stat> for Stamp {
    #[inline]
    fn from(stat: &Stat) -> Self {
        Self {
            key: FileKey {
                device: stat.st_dev as u32,
                inode: stat.st_ino,
            },
            size: stat.st_size as u64,
            ctime_ns: nanoseconds(stat.st_ctime, stat.st_ctime_nsec as i64),
            instance: Instance::default(),
        }
    }
}

/// Names a file's blocks until they are forgotten. The default names nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileHandle {
    position: u32,
    incarnation: u32,
}

impl FileHandle {
    #[inline]
    pub(crate) fn position(self) -> u32 {
        self.position
    }
}

/// What the cache knows of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Known {
    pub handle: FileHandle,
    pub stamp: Stamp,
    /// The stamp was taken over after one of our own writes, and may hide somebody else's.
    pub adopted: bool,
}

shared_struct! {
    pub(crate) struct FileEntry {
        /// Zero while the entry is free, and never the same for two versions.
        incarnation: Word,
        next: Link,
        inode: Wide,
        size: Wide,
        ctime_ns: Wide,
        device: Word,
        /// The instance, and in the lowest bit whether the stamp is adopted.
        origin: Word,
        /// Its slots in the index.
        blocks: Word,
        /// No block past this one has been in the index.
        last_block: Word,
    }
}

impl FileEntry {
    pub(crate) fn key(&self) -> FileKey {
        FileKey {
            device: self.device.get(),
            inode: self.inode.get(),
        }
    }

    pub(crate) fn stamp(&self) -> Stamp {
        Stamp {
            key: self.key(),
            size: self.size.get(),
            ctime_ns: self.ctime_ns.get() as i64,
            instance: Instance(self.origin.get() >> 1),
        }
    }

    /// The flag goes first, and readers look at it last.
    pub(crate) fn set_stamp(&self, stamp: &Stamp, adopted: bool) {
        self.origin.set(stamp.instance.0 << 1 | u32::from(adopted));
        self.size.set(stamp.size);
        self.ctime_ns.set(stamp.ctime_ns as u64);
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.incarnation.get() != 0
    }

    /// Makes every handle name nothing, which ends the hits at once.
    pub(crate) fn invalidate(&self) {
        self.incarnation.set(0);
    }

    pub(crate) fn blocks(&self) -> u32 {
        self.blocks.get()
    }

    pub(crate) fn last_block(&self) -> u32 {
        self.last_block.get()
    }

    pub(crate) fn add_block(&self, block: u32) {
        self.blocks.add(1);
        self.last_block.set(self.last_block.get().max(block));
    }

    /// Says how many are left.
    pub(crate) fn remove_block(&self) -> u32 {
        self.blocks.decrement()
    }
}

/// Entries get their memory this many at a time.
const FILE_CHUNK: u32 = 256;

shared_struct! {
    struct Head {
        used: Word,
        free: Link,
        hand: Word,
        last_incarnation: Word,
    }
}

/// The entries, their buckets and their free list.
#[derive(Clone, Copy)]
pub(crate) struct Files<'a> {
    segment: &'a Segment,
}

impl<'a> Files<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn head(self) -> &'a Head {
        view(&self.segment.header().guarded.files)
    }

    #[inline]
    fn entries(self) -> &'a [FileEntry] {
        self.segment.files()
    }

    fn buckets(self) -> &'a [Link] {
        self.segment.file_buckets()
    }

    #[inline]
    pub(crate) fn get(self, position: u32) -> Result<&'a FileEntry, Damaged> {
        self.entries()
            .get(position as usize)
            .ok_or(Damaged("a file number is out of range"))
    }

    fn bucket(self, key: FileKey) -> &'a Link {
        &self.buckets()[spread(key.id().0, self.buckets().len())]
    }

    pub(crate) fn find(self, key: FileKey) -> Result<Option<Known>, Damaged> {
        let mut link = self.bucket(key);
        for _ in 0..MAX_CHAIN {
            let Some(position) = link.get() else {
                return Ok(None);
            };
            let entry = self.get(position)?;
            let handle = FileHandle {
                position,
                incarnation: entry.incarnation.get(),
            };
            let known = Known {
                handle,
                stamp: entry.stamp(),
                adopted: entry.origin.get() & 1 != 0,
            };
            if known.stamp.key == key && self.entry_of(handle).is_some() {
                return Ok(Some(known));
            }
            link = &entry.next;
        }
        Err(Damaged("a chain of files has no end"))
    }

    /// Looks a file up without the lock. A change to its bucket may hide it.
    pub(crate) fn known(self, key: FileKey) -> Option<Known> {
        self.find(key).ok().flatten()
    }

    /// False only if the file certainly has no entry.
    pub(crate) fn may_know(self, key: FileKey) -> bool {
        !holds_undisturbed(self.segment, || matches!(self.find(key), Ok(None)))
    }

    #[inline]
    pub(crate) fn entry_of(self, handle: FileHandle) -> Option<&'a FileEntry> {
        let entry = self.get(handle.position).ok()?;
        (handle.incarnation != 0 && entry.incarnation.get() == handle.incarnation).then_some(entry)
    }

    /// The file's size as the cache knows it, unless its blocks have been forgotten.
    #[inline]
    pub(crate) fn size_of(self, handle: FileHandle) -> Option<u64> {
        let size = self.entry_of(handle)?.size.get();
        self.entry_of(handle).map(|_| size)
    }

    pub(crate) fn free(self, position: u32) -> Result<(), Damaged> {
        let entry = self.get(position)?;
        entry.incarnation.set(0);
        unchain(self.bucket(entry.key()), position, |position| {
            Ok(&self.get(position)?.next)
        })?;
        entry.next.set(self.head().free.get());
        self.head().free.set(Some(position));
        Ok(())
    }

    /// Enters a version of a file at a position that was just taken.
    pub(crate) fn enter(self, position: u32, stamp: &Stamp) -> Result<Known, Damaged> {
        let entry = self.get(position)?;
        entry.device.set(stamp.key.device);
        entry.inode.set(stamp.key.inode);
        entry.set_stamp(stamp, false);
        entry.blocks.set(0);
        entry.last_block.set(0);
        if self.head().last_incarnation.get() == 0 {
            // A handle that strays from another segment should name nothing here.
            self.head()
                .last_incarnation
                .set(mix(monotonic_ns() as u64) as u32);
        }
        let incarnation = match self.head().last_incarnation.add(1) {
            0 => self.head().last_incarnation.add(1),
            next => next,
        };
        entry.incarnation.set(incarnation);
        let bucket = self.bucket(stamp.key);
        entry.next.set(bucket.get());
        bucket.set(Some(position));
        Ok(Known {
            handle: FileHandle {
                position,
                incarnation,
            },
            stamp: *stamp,
            adopted: false,
        })
    }

    /// Takes an entry off the free list.
    pub(crate) fn take_free(self) -> Result<Option<u32>, Damaged> {
        let Some(position) = self.head().free.get() else {
            return Ok(None);
        };
        let entry = self.get(position)?;
        if entry.incarnation.get() != 0 {
            return Err(Damaged("a file on the free list is in use"));
        }
        self.head().free.set(entry.next.get());
        Ok(Some(position))
    }

    /// Takes an entry that has never been used.
    pub(crate) fn take_new(self) -> Option<u32> {
        let region = self.segment.geometry().regions.files;
        let position = self.used();
        let offset = |position: u32| {
            region.start + region.count.min(position as usize) * size_of::<FileEntry>()
        };
        let has_room = (position as usize) < region.count
            && (!position.is_multiple_of(FILE_CHUNK)
                || self
                    .segment
                    .back(offset(position)..offset(position + FILE_CHUNK)));
        has_room.then(|| self.head().used.add(1).wrapping_sub(1))
    }

    /// Whether a new file would displace none.
    pub(crate) fn has_place(self) -> bool {
        self.has_free() || (self.used() as usize) < self.segment.geometry().regions.files.count
    }

    pub(crate) fn has_free(self) -> bool {
        self.head().free.get().is_some()
    }

    /// Counts the entries that were looked at to make room.
    pub(crate) fn hand(self) -> u32 {
        self.head().hand.get()
    }

    pub(crate) fn advance_hand(self) -> u32 {
        self.head().hand.add(1)
    }

    pub(crate) fn used(self) -> u32 {
        self.head().used.get().min(self.entries().len() as u32)
    }

    pub(crate) fn used_entries(self) -> &'a [FileEntry] {
        &self.entries()[..self.used() as usize]
    }

    pub(crate) fn is_overrun(self) -> bool {
        self.used() != self.head().used.get()
    }

    pub(crate) fn clear(self) {
        self.used_entries().iter().for_each(FileEntry::invalidate);
        chains::clear(self.buckets().iter().chain([&self.head().free]));
        self.head().used.set(0);
    }

    pub(crate) fn count_in_buckets(self) -> Result<u32, Damaged> {
        chains::count(self.buckets(), self.used(), |file| {
            Ok(&self.get(file)?.next)
        })
    }

    pub(crate) fn count_free(self) -> Result<u32, Damaged> {
        chains::count([&self.head().free], self.used(), |file| {
            Ok(&self.get(file)?.next)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_settles_in_a_second_or_with_whole_seconds_in_two() {
        let is_settled = |ctime_ns| {
            Stamp {
                ctime_ns,
                ..Stamp::default()
            }
            .unsettled_ns()
                == 0
        };
        let now = file_time_ns();
        assert!(!is_settled((now + SECOND) | 1));
        assert!(!is_settled((now - SECOND / 2) | 1));
        assert!(is_settled((now - SECOND - 2) | 1));
        assert!(is_settled((now + 60 * SECOND) | 1));
        assert!(!is_settled((now - SECOND / 2) / SECOND * SECOND));
        assert!(is_settled((now / SECOND - 2) * SECOND));
    }
}
