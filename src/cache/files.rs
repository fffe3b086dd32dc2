//! The file table: which version of which file the blocks belong to.

use pcc_policy::{Damaged, FileId};
use pcc_system::clock::{monotonic_ns, nanoseconds};
use pcc_system::hash::mix;
use pcc_system::hash::spread;
use rustix::fs::Stat;

use crate::index::{MAX_CHAIN, unchain};
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::word::{Link, Wide, Word};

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

/// One version of a file. Every change to a file moves its ctime, which no user can set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub key: FileKey,
    pub size: u64,
    pub ctime_ns: i64,
}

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
        }
    }
}

/// Names a file's blocks until they are forgotten. The default names nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileHandle {
    pub(crate) position: u32,
    pub(crate) incarnation: u32,
}

/// What the cache knows of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Known {
    pub handle: FileHandle,
    pub stamp: Stamp,
    /// The stamp was taken over after one of our own writes, and may hide somebody else's.
    pub adopted: bool,
}

#[repr(C)]
pub(crate) struct FileEntry {
    /// Zero while the entry is free, and never the same for two versions.
    pub incarnation: Word,
    pub next: Link,
    inode: Wide,
    size: Wide,
    ctime_ns: Wide,
    device: Word,
    adopted: Word,
    /// Its slots in the index.
    pub blocks: Word,
    /// No block past this one has been in the index.
    pub last_block: Word,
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
        }
    }

    /// The flag goes first, and readers look at it last.
    pub(crate) fn set_stamp(&self, stamp: &Stamp, adopted: bool) {
        self.adopted.set(adopted.into());
        self.size.set(stamp.size);
        self.ctime_ns.set(stamp.ctime_ns as u64);
    }
}

/// Entries get their memory this many at a time.
const FILE_CHUNK: u32 = 256;
/// How many entries or blocks to try before forgetting a whole file to make room.
const MAX_TRIES: usize = 256;

impl Cache {
    #[inline]
    pub(crate) fn file(&self, position: u32) -> Result<&FileEntry, Damaged> {
        self.files()
            .get(position as usize)
            .ok_or(Damaged("a file number is out of range"))
    }

    fn file_bucket(&self, key: FileKey) -> &Link {
        &self.file_buckets()[spread(key.id().0, self.file_buckets().len())]
    }

    pub(crate) fn find_file(&self, key: FileKey) -> Result<Option<Known>, Damaged> {
        let mut link = self.file_bucket(key);
        for _ in 0..MAX_CHAIN {
            let Some(position) = link.get() else {
                return Ok(None);
            };
            let entry = self.file(position)?;
            let handle = FileHandle {
                position,
                incarnation: entry.incarnation.get(),
            };
            let known = Known {
                handle,
                stamp: entry.stamp(),
                adopted: entry.adopted.get() != 0,
            };
            if known.stamp.key == key && self.entry_of(handle).is_some() {
                return Ok(Some(known));
            }
            link = &entry.next;
        }
        Err(Damaged("a chain of files has no end"))
    }

    /// Looks a file up without the lock. A change to its bucket may hide it.
    pub fn known(&self, key: FileKey) -> Option<Known> {
        self.find_file(key).ok().flatten()
    }

    /// False only if the file certainly has no entry.
    pub fn may_know(&self, key: FileKey) -> bool {
        let lock = &self.header().lock;
        let turn = lock.turn.get();
        lock.holder.get() != 0
            || !matches!(self.find_file(key), Ok(None))
            || lock.turn.get() != turn
    }

    #[inline]
    pub(crate) fn entry_of(&self, handle: FileHandle) -> Option<&FileEntry> {
        let entry = self.file(handle.position).ok()?;
        (handle.incarnation != 0 && entry.incarnation.get() == handle.incarnation).then_some(entry)
    }

    /// The file's size as the cache knows it, unless its blocks have been forgotten.
    #[inline]
    pub fn size_of(&self, handle: FileHandle) -> Option<u64> {
        let size = self.entry_of(handle)?.size.get();
        self.entry_of(handle).map(|_| size)
    }

    /// Forgets a file's blocks, and if the lock cannot be had, everything.
    pub fn forget(&self, key: FileKey) {
        match self.lock() {
            Some(mut locked) => _ = locked.forget(key),
            None => self.ask_for_wipe(),
        }
    }
}

impl Locked<'_> {
    /// Finds or makes the entry for this very version of a file, as `strict` coherence needs it.
    pub fn bind_exactly(&mut self, stamp: &Stamp) -> Option<Known> {
        self.mending(|locked| match locked.cache.find_file(stamp.key)? {
            Some(known) if known.stamp == *stamp && !known.adopted => Ok(Some(known)),
            old => locked.replace_file(old, stamp),
        })?
    }

    /// Finds or makes a file's entry, as `open` coherence needs it: a change is excused while one of
    /// our own writes is under way. `look_again` is asked under the lock, when no write can end.
    pub fn bind_trusting(
        &mut self,
        stamp: &Stamp,
        look_again: impl FnOnce() -> Option<Stamp>,
    ) -> Option<Known> {
        self.mending(|locked| {
            let differs = locked
                .cache
                .find_file(stamp.key)?
                .is_some_and(|known| known.stamp != *stamp);
            let is_being_written = differs && locked.is_being_written(stamp.key)?;
            match locked.cache.find_file(stamp.key)? {
                Some(known) if known.stamp == *stamp || is_being_written => Ok(Some(known)),
                old => match look_again().filter(|now| now.key == stamp.key) {
                    Some(now) if old.is_some_and(|known| known.stamp == now) => Ok(old),
                    Some(now) => locked.replace_file(old, &now),
                    None => locked.forget_file(old).map(|_| None),
                },
            }
        })?
    }

    /// Gives up a file's blocks, and says how many there were.
    pub fn forget(&mut self, key: FileKey) -> u32 {
        self.mending(|locked| locked.forget_file(locked.cache.find_file(key)?))
            .unwrap_or(0)
    }

    /// Gives up the blocks `first..=last` of a file.
    pub fn forget_blocks(&mut self, key: FileKey, blocks: (u32, u32)) {
        self.mending(|locked| match locked.cache.find_file(key)? {
            Some(Known {
                handle: FileHandle { position, .. },
                ..
            }) => locked.keeping_file(position, |locked| {
                locked.each_block(position, blocks, Self::discard)
            }),
            None => Ok(()),
        });
    }

    pub(crate) fn forget_file(&mut self, known: Option<Known>) -> Result<u32, Damaged> {
        known.map_or(Ok(0), |known| self.forget_at(known.handle.position))
    }

    fn forget_at(&mut self, position: u32) -> Result<u32, Damaged> {
        let entry = self.cache.file(position)?;
        let blocks = entry.blocks.get();
        entry.incarnation.set(0);
        self.keeping_file(position, |locked| {
            locked.each_block(position, (0, u32::MAX), Self::discard)
        })?;
        if entry.blocks.get() != 0 {
            return Err(Damaged("a file counts more blocks than it has"));
        }
        self.free_file(position).map(|()| blocks)
    }

    /// Runs a step that may discard a file's last block without its entry going too.
    pub(crate) fn keeping_file<T>(
        &mut self,
        position: u32,
        step: impl FnOnce(&mut Self) -> Result<T, Damaged>,
    ) -> Result<T, Damaged> {
        let outer = self.kept_file.replace(position);
        let result = step(self);
        self.kept_file = outer;
        result
    }

    /// Accounts for a block that has left the index. The entry goes with the last one.
    pub(crate) fn release_file(&mut self, position: u32) -> Result<(), Damaged> {
        if self.cache.file(position)?.blocks.decrement() == 0 && self.kept_file != Some(position) {
            self.free_file(position)?;
        }
        Ok(())
    }

    fn free_file(&self, position: u32) -> Result<(), Damaged> {
        let cache = self.cache;
        let entry = cache.file(position)?;
        entry.incarnation.set(0);
        unchain(cache.file_bucket(entry.key()), position, |position| {
            Ok(&cache.file(position)?.next)
        })?;
        entry.next.set(self.guarded.free_files.get());
        self.guarded.free_files.set(Some(position));
        Ok(())
    }

    fn replace_file(
        &mut self,
        old: Option<Known>,
        stamp: &Stamp,
    ) -> Result<Option<Known>, Damaged> {
        self.forget_file(old)?;
        let Some(position) = self.take_file()? else {
            return Ok(None);
        };
        let entry = self.cache.file(position)?;
        entry.device.set(stamp.key.device);
        entry.inode.set(stamp.key.inode);
        entry.set_stamp(stamp, false);
        entry.blocks.set(0);
        entry.last_block.set(0);
        if self.guarded.last_incarnation.get() == 0 {
            // A handle that strays from another segment should name nothing here.
            self.guarded
                .last_incarnation
                .set(mix(monotonic_ns() as u64) as u32);
        }
        let incarnation = match self.guarded.last_incarnation.add(1) {
            0 => self.guarded.last_incarnation.add(1),
            next => next,
        };
        entry.incarnation.set(incarnation);
        let bucket = self.cache.file_bucket(stamp.key);
        entry.next.set(bucket.get());
        bucket.set(Some(position));
        Ok(Some(Known {
            handle: FileHandle {
                position,
                incarnation,
            },
            stamp: *stamp,
            adopted: false,
        }))
    }

    pub(crate) fn files_used(&self) -> u32 {
        self.guarded
            .files_used
            .get()
            .min(self.cache.files().len() as u32)
    }

    fn take_file(&mut self) -> Result<Option<u32>, Damaged> {
        if self.guarded.free_files.get().is_none() {
            if let Some(position) = self.new_file() {
                return Ok(Some(position));
            }
            self.make_room_for_file()?;
        }
        let Some(position) = self.guarded.free_files.get() else {
            return Ok(None);
        };
        let entry = self.cache.file(position)?;
        if entry.incarnation.get() != 0 {
            return Err(Damaged("a file on the free list is in use"));
        }
        self.guarded.free_files.set(entry.next.get());
        Ok(Some(position))
    }

    fn new_file(&self) -> Option<u32> {
        let region = self.cache.geometry().regions.files;
        let position = self.files_used();
        let offset = |position: u32| {
            region.start + region.count.min(position as usize) * size_of::<FileEntry>()
        };
        let has_room = (position as usize) < region.count
            && (!position.is_multiple_of(FILE_CHUNK)
                || self
                    .cache
                    .back(offset(position)..offset(position + FILE_CHUNK)));
        has_room.then(|| self.guarded.files_used.add(1).wrapping_sub(1))
    }

    /// Frees an entry: one without blocks if the hand finds it, or else one that the policy empties.
    fn make_room_for_file(&mut self) -> Result<(), Damaged> {
        let Some(used) = std::num::NonZero::new(self.files_used()) else {
            return Ok(());
        };
        for _ in 0..8 {
            let position = self.guarded.file_hand.add(1) % used;
            if self.cache.file(position)?.blocks.get() == 0 {
                return self.free_file(position);
            }
        }
        for _ in 0..MAX_TRIES {
            if !self.evict()? {
                break;
            } else if self.guarded.free_files.get().is_some() {
                return Ok(());
            }
        }
        self.forget_at(self.guarded.file_hand.get() % used)
            .map(drop)
    }
}
