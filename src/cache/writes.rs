//! `open` coherence: a write under the cache is seen at once, and touches only its own blocks.
//!
//! 1. The writer posts an *intent* for the range, without the lock. No fill starts there now.
//! 2. Under the lock it dooms the fills under way and marks the cached blocks stale.
//! 3. The kernel writes.
//! 4. Under the lock it reads the written bytes back into the stale blocks, adopts the file's new
//!    stamp, and withdraws the intent.
//!
//! A second writer that finds a block stale discards it, so the order in which the kernel took the
//! two never matters. The intent of a writer that died makes the next process forget the file.
#![allow(unsafe_code)]

use std::ops::Range;
use std::time::Duration;

use pcc_policy::Damaged;
use pcc_system::clock::sleep;

use crate::files::{FileKey, Stamp};
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::presence::Token;
use crate::roster::LastUser;
use crate::slots::{Phase, State};
use crate::word::Word;

/// A longer write discards its blocks: reading them back would hold the lock too long.
const MAX_REFRESH: u64 = 256 << 10;
/// Longer than two of the slowest ticks, at each of which a process looks at the segment again.
const SETTLING: Duration = Duration::from_millis(25);
const ANNOUNCED: u32 = 1;
const SETTLED: u32 = 2;

#[repr(C)]
pub(crate) struct Intent {
    writer: Word,
    /// Part of the file's id. A collision costs hits, and at worst excuses a change for a moment.
    file: Word,
    first_block: Word,
    last_block: Word,
    /// Set once step 2 is done.
    begun: Word,
}

fn short_id(key: FileKey) -> u32 {
    (key.id().0 >> 32) as u32
}

/// A write between its steps 2 and 4.
pub struct Writing<'a> {
    cache: &'a Cache,
    intent: &'a Intent,
    key: FileKey,
}

impl Cache {
    /// Whether writers have to tell the cache, whichever coherence they use themselves.
    #[inline]
    pub fn has_open_users(&self) -> bool {
        self.header().status.open_users.get() != 0
    }

    /// Called before a process relies on `open` coherence. The first one waits until every writer
    /// has noticed, and until the users of a deleted predecessor have left that.
    pub fn admit_open_user(&self) {
        let users = &self.header().status.open_users;
        if users.update(|users| users.max(ANNOUNCED)) != SETTLED && self.home.is_some() {
            sleep(SETTLING);
            users.set(SETTLED);
        }
    }

    fn used_intents(&self) -> impl Iterator<Item = &Intent> {
        let used = self.header().status.intents_used.get() as usize;
        self.intents()
            .iter()
            .take(used)
            .filter(|intent| intent.writer.get() != 0)
    }

    fn block_of(&self, byte: u64) -> u32 {
        u32::try_from(byte / self.block_size() as u64).unwrap_or(u32::MAX)
    }

    fn claim_intent(&self) -> Option<&Intent> {
        let is_claimed =
            |intent: &Intent| intent.writer.get() == 0 && intent.writer.replace(0, self.token.0);
        let position = self.intents().iter().position(is_claimed)?;
        let used = &self.header().status.intents_used;
        if used.get() as usize <= position {
            used.update(|used| used.max(position as u32 + 1));
        }
        self.intents().get(position)
    }

    /// Steps 1 and 2, for a change to `bytes` of the file. `look` gives the file's stamp as it is now.
    pub fn begin_write(
        &self,
        stamp: &Stamp,
        bytes: Range<u64>,
        look: impl FnOnce() -> Option<Stamp>,
    ) -> Option<Writing<'_>> {
        let blocks = (
            self.block_of(bytes.start),
            self.block_of(bytes.end.saturating_sub(1).max(bytes.start)),
        );
        let Some(intent) = self.claim_intent().or_else(|| {
            self.lock()?.reap();
            self.claim_intent()
        }) else {
            // Nothing else would keep fills out of the range.
            self.ask_for_wipe();
            self.retire();
            return None;
        };
        intent.file.set(short_id(stamp.key));
        intent.first_block.set(blocks.0);
        intent.last_block.set(blocks.1);
        let writing = Writing {
            cache: self,
            intent,
            key: stamp.key,
        };
        let Some(mut locked) = self.lock() else {
            self.ask_for_wipe();
            return Some(writing);
        };
        if let Some(known) = locked.bind_trusting(stamp, look) {
            let position = known.handle.position;
            intent.follow_end(self.block_of(known.stamp.size));
            let will_refresh = bytes.end.saturating_sub(bytes.start) <= MAX_REFRESH;
            locked.mending(|locked| {
                locked.keeping_file(position, |locked| {
                    locked.each_block(position, intent.blocks(), |locked, slot| {
                        let entry = self.slot(slot)?;
                        // A pending block would be lost to the ring by its new version.
                        let is_placed = LastUser::decode(entry.user.get()).is_some();
                        if !will_refresh || !is_placed || entry.state().phase() != Phase::Valid {
                            return locked.discard(slot);
                        }
                        entry
                            .state
                            .update(|state| State(state).in_phase(Phase::Stale).next_version().0);
                        Ok(())
                    })
                })
            });
            intent.begun.set(1);
        }
        Some(writing)
    }
}

impl Writing<'_> {
    /// Step 4. `written` is all that changed, and `read_back` fills a buffer from an offset in it
    /// without waiting for a disk.
    pub fn finish(
        self,
        written: Range<u64>,
        look: impl FnOnce() -> Option<Stamp>,
        read_back: impl Fn(u64, &mut [u8]) -> bool,
    ) {
        let cache = self.cache;
        let Some(mut locked) = cache.lock() else {
            return cache.ask_for_wipe();
        };
        locked.mending(|locked| {
            let Some(known) = cache.find_file(self.key)? else {
                return Ok(());
            };
            let Some(stamp) =
                look().filter(|stamp| stamp.key == self.key && !cache.may_be_mapped(self.key))
            else {
                return locked.forget_file(Some(known)).map(drop);
            };
            let position = known.handle.position;
            cache.file(position)?.set_stamp(&stamp, true);
            // If this was a truncation, what it left is not known any more: an append may have landed.
            let lowest_end = cache
                .block_of(stamp.size)
                .min(self.intent.open_ended_from());
            for other in cache
                .used_intents()
                .filter(|other| other.file.get() == short_id(self.key))
            {
                other.follow_end(lowest_end);
            }
            locked.keeping_file(position, |locked| {
                locked.each_block(position, self.intent.blocks(), |locked, slot| {
                    let entry = cache.slot(slot)?;
                    let memory = cache.block_range(slot, 1);
                    let start = u64::from(entry.block.get()) * memory.len() as u64;
                    let (from, to) = (
                        written.start.max(start),
                        written.end.min(start + memory.len() as u64),
                    );
                    if entry.state().phase() != Phase::Stale || from >= to {
                        return locked.discard(slot);
                    }
                    let address = cache.address(memory.start + (from - start) as usize);
                    // SAFETY: the bytes are within a stale slot, which only the holder of the lock writes.
                    if !read_back(from, unsafe {
                        std::slice::from_raw_parts_mut(address, (to - from) as usize)
                    }) {
                        return locked.discard(slot);
                    }
                    entry.state.set(entry.state().in_phase(Phase::Valid).0);
                    Ok(())
                })
            })
        });
        // Under the lock, so that a changed stamp is always either excused or adopted.
        drop(self);
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.intent.withdraw();
    }
}

impl Intent {
    fn blocks(&self) -> (u32, u32) {
        (self.first_block.get(), self.last_block.get())
    }

    /// The first block of a change that reaches to the file's end, wherever that is.
    fn open_ended_from(&self) -> u32 {
        if self.last_block.get() == u32::MAX {
            self.first_block.get()
        } else {
            u32::MAX
        }
    }

    /// An append lands at the end, which a truncation may have moved below where it was expected.
    fn follow_end(&self, end_block: u32) {
        if (end_block..u32::MAX).contains(&self.open_ended_from()) {
            self.first_block.set(end_block);
        }
    }

    fn withdraw(&self) {
        self.begun.set(0);
        self.file.set(0);
        self.writer.set(0);
    }
}

impl Locked<'_> {
    /// Withdraws the chosen intents whose writers have died, and forgets their files.
    pub(crate) fn reap_intents(&mut self, chosen: impl Fn(&Intent) -> bool) -> Result<(), Damaged> {
        for intent in self.cache.used_intents().filter(|intent| chosen(intent)) {
            let writer = intent.writer.get();
            // The writer may have withdrawn it and exited since we looked.
            if writer != 0 && self.is_gone(Token(writer)) && intent.writer.get() == writer {
                let id = intent.file.get();
                for entry in &self.cache.files()[..self.files_used() as usize] {
                    if entry.incarnation.get() != 0 && short_id(entry.key()) == id {
                        self.forget_file(self.cache.find_file(entry.key())?)?;
                    }
                }
                intent.withdraw();
            }
        }
        Ok(())
    }

    /// Whether a living writer is between its steps 2 and 4 on this file.
    pub(crate) fn is_being_written(&mut self, key: FileKey) -> Result<bool, Damaged> {
        let id = short_id(key);
        let has_begun = |intent: &Intent| intent.file.get() == id && intent.begun.get() != 0;
        self.reap_intents(has_begun)?;
        Ok(self.cache.used_intents().any(has_begun))
    }

    /// How many of `count` blocks from `first` come before any that is being written.
    pub(crate) fn blocks_before_write(
        &mut self,
        key: FileKey,
        first: u32,
        count: u32,
    ) -> Result<u32, Damaged> {
        let id = short_id(key);
        let clear_blocks = |intent: &Intent| {
            let is_ahead = intent.file.get() == id && intent.last_block.get() >= first;
            if is_ahead {
                intent.first_block.get().saturating_sub(first)
            } else {
                u32::MAX
            }
        };
        self.reap_intents(|intent| clear_blocks(intent) == 0)?;
        Ok(self
            .cache
            .used_intents()
            .map(clear_blocks)
            .fold(count, u32::min))
    }
}
