//! The protocol, driven as the library drives it. Each `Cache` has a token of its own, so it stands
//! for a process, and dropping it for that process's death.
#![allow(unsafe_code)]

mod damage;
mod faults;
mod jobs;
mod memory;
mod model;
mod spans;

use std::os::unix::ffi::OsStrExt;

use pcc_policy::{Kind, Signature};
use pcc_settings::{Settings, Size};
use tempfile::TempDir;

use crate::counters::Counters;
use crate::shared_memory::integers::step;
use crate::{Cache, FileHandle, FileKey, Hit, MAX_COPY, Member, Obstacle, Run, Span, Stamp, Use};

const BLOCK: usize = 4096;

struct Segment {
    folder: TempDir,
    size: u64,
    policy: Kind,
}

impl Segment {
    fn new(size: u64, policy: Kind) -> Self {
        let folder = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        Self {
            folder,
            size,
            policy,
        }
    }

    fn process(&self) -> Process {
        let dir = self.folder.path().as_os_str().as_bytes();
        let settings = Settings {
            dir,
            size: Some(Size::Bytes(self.size)),
            policy: Some(self.policy),
            ..Settings::default()
        };
        let cache = Cache::attach(&settings).unwrap();
        let member = cache.lock().unwrap().join(1, b"test");
        Process { cache, member }
    }
}

fn stamp(inode: u64) -> Stamp {
    Stamp {
        key: FileKey { device: 1, inode },
        size: 1 << 40,
        ctime_ns: 1,
        ..Stamp::default()
    }
}

/// What a version of a block holds, at its start and again at its end.
fn content(inode: u64, block: u32, version: u32) -> u64 {
    inode << 48 | u64::from(block) << 16 | u64::from(version)
}

fn span(first: u32, blocks: u32, bridged: u32) -> Span {
    Span {
        first,
        blocks,
        bridged,
    }
}

struct Process {
    cache: Cache,
    member: Member,
}

impl Process {
    fn handle(&self, inode: u64) -> FileHandle {
        self.cache
            .known(stamp(inode).key)
            .map(|known| known.handle)
            .unwrap_or_default()
    }

    fn reserve(&self, inode: u64, block: u32, count: u32, growth: u32) -> Result<Run, Obstacle> {
        self.reserve_span(inode, span(block, count, 0), growth)
    }

    fn reserve_span(&self, inode: u64, span: Span, mut growth: u32) -> Result<Run, Obstacle> {
        let mut locked = self.cache.lock().ok_or(Obstacle::NoRoom)?;
        let known = locked
            .bind_trusting(&stamp(inode), || Some(stamp(inode)))
            .ok_or(Obstacle::NoRoom)?;
        let mut run = Run::default();
        locked
            .reserve(known.handle, span, &mut growth, &mut run)
            .map(|()| run)
    }

    /// Plays the disk's part, and publishes.
    fn complete(&self, mut run: Run, disk: impl Fn(u32) -> u64) {
        assert!(self.cache.prepare(&run));
        let starts = self.cache.buffers(&run).flat_map(|(start, length)| {
            (0..length)
                .step_by(BLOCK)
                .map(move |at| start.wrapping_add(at))
        });
        for (start, block) in starts.zip(run.first_block..) {
            let content = disk(block);
            for at in [0, BLOCK - 8] {
                step();
                // SAFETY: within a block that is reserved for us.
                unsafe { start.add(at).cast::<u64>().write_volatile(content) };
            }
        }
        let length = run.blocks() as usize * BLOCK;
        self.cache.publish(&mut run, length);
    }

    /// The first and last word of each block that one copy gets, of up to `count`.
    fn copy_some(&self, inode: u64, block: u32, count: u32) -> Vec<(Hit, [u64; 2])> {
        let mut words = Vec::new();
        let guess = self
            .cache
            .prefetch(self.handle(inode), u64::from(block) * BLOCK as u64);
        let copy = |start: *const u8, length| {
            words.extend((0..length).step_by(BLOCK).map(|base| {
                [base, base + BLOCK - 8].map(|at| {
                    step();
                    // SAFETY: within the length that was passed.
                    unsafe { start.add(at).cast::<u64>().read_volatile() }
                })
            }));
        };
        let (bytes, mut hits) = (0..count as usize * BLOCK, [Hit::default(); MAX_COPY]);
        let hits = self
            .cache
            .read_blocks(self.handle(inode), block, guess, bytes, &mut hits, copy);
        hits.unwrap_or_default()
            .iter()
            .copied()
            .zip(words)
            .collect()
    }

    fn copy(&self, inode: u64, block: u32) -> Option<(Hit, [u64; 2])> {
        self.copy_some(inode, block, 1).pop()
    }

    fn reference(&self, hit: Hit, inode: u64, block: u32) {
        let used = Use {
            hit,
            file: stamp(inode).key.id(),
            block,
            signature: Signature(inode % 3 + 1),
        };
        if let Some(mut locked) = self.cache.lock() {
            locked.apply(&self.member, &[used], &mut Counters::default());
        }
    }

    /// Reads a block that never changes, and says whether that was a hit.
    fn read(&self, inode: u64, block: u32) -> bool {
        let (hit, words) = self.copy(inode, block).unwrap_or_else(|| {
            self.complete(self.reserve(inode, block, 1, u32::MAX).unwrap(), |block| {
                content(inode, block, 0)
            });
            self.copy(inode, block).unwrap()
        });
        assert_eq!(words, [content(inode, block, 0); 2]);
        self.reference(hit, inode, block);
        !hit.is_first_use()
    }

    fn hits(&self, inode: u64, blocks: u32) -> usize {
        (0..blocks).filter(|&block| self.read(inode, block)).count()
    }

    fn check(&self) -> crate::Checked {
        let mut locked = self.cache.lock().unwrap();
        locked.reap();
        locked.check().unwrap()
    }
}
