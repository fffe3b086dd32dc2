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

use std::ops::Range;

use crate::operations::bind::{bind_trusting, forget_file, forget_or_wipe, reap};
use crate::operations::evict::{discard, each_block};
use crate::operations::wipe::{lock, mending};
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::slots::{Phase, Slots};
use crate::tables::files::{FileKey, Files, Stamp};
use crate::tables::intents::{Intent, Intents, short_id};
use crate::tables::mapped_files::MappedFiles;

/// A longer write discards its blocks: reading them back would hold the lock too long.
const MAX_REFRESH: u64 = 256 << 10;

/// A write between its steps 2 and 4.
pub struct Writing<'a> {
    segment: &'a Segment,
    intent: &'a Intent,
    key: FileKey,
}

fn block_of(segment: &Segment, byte: u64) -> u32 {
    u32::try_from(byte / segment.block_size() as u64).unwrap_or(u32::MAX)
}

/// Steps 1 and 2, for a change to `bytes` of the file. `look` gives the file's stamp as it is now.
pub(crate) fn begin_write<'a>(
    segment: &'a Segment,
    stamp: &Stamp,
    bytes: Range<u64>,
    look: impl FnOnce() -> Option<Stamp>,
) -> Option<Writing<'a>> {
    let blocks = (
        block_of(segment, bytes.start),
        block_of(segment, bytes.end.saturating_sub(1).max(bytes.start)),
    );
    let Some(intent) = Intents::of(segment).claim().or_else(|| {
        reap(&mut lock(segment)?);
        Intents::of(segment).claim()
    }) else {
        // Nothing else would keep fills out of the range.
        segment.ask_for_wipe();
        segment.retire();
        return None;
    };
    intent.post(stamp.key, blocks);
    let writing = Writing {
        segment,
        intent,
        key: stamp.key,
    };
    let Some(mut held) = lock(segment) else {
        segment.ask_for_wipe();
        return Some(writing);
    };
    if let Some(known) = bind_trusting(&mut held, stamp, look) {
        let position = known.handle.position();
        intent.follow_end(block_of(segment, known.stamp.size));
        let will_refresh = bytes.end.saturating_sub(bytes.start) <= MAX_REFRESH;
        mending(&mut held, |held| {
            each_block(held, position, intent.blocks(), |held, slot| {
                let entry = Slots::of(segment).get(slot)?;
                // A pending block would be lost to the ring by its new version.
                let is_placed = entry.last_user().is_some();
                if !will_refresh || !is_placed || entry.state().phase() != Phase::Valid {
                    return discard(held, slot, Some(position));
                }
                entry.make_stale();
                Ok(())
            })
        });
        intent.mark_begun();
    }
    Some(writing)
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
        let segment = self.segment;
        let Some(mut held) = lock(segment) else {
            return segment.ask_for_wipe();
        };
        mending(&mut held, |held| {
            let Some(known) = Files::of(segment).find(self.key)? else {
                return Ok(());
            };
            let Some(stamp) = look().filter(|stamp| {
                (stamp.key, stamp.instance) == (self.key, known.stamp.instance)
                    && !MappedFiles::of(segment).may_contain(self.key)
            }) else {
                return forget_file(held, Some(known)).map(drop);
            };
            let position = known.handle.position();
            Files::of(segment).get(position)?.set_stamp(&stamp, true);
            // If this was a truncation, what it left is not known any more: an append may have landed.
            let lowest_end = block_of(segment, stamp.size).min(self.intent.open_ended_from());
            for other in Intents::of(segment)
                .posted()
                .filter(|other| other.file() == short_id(self.key))
            {
                other.follow_end(lowest_end);
            }
            each_block(held, position, self.intent.blocks(), |held, slot| {
                let entry = Slots::of(segment).get(slot)?;
                let block_size = segment.block_size() as u64;
                let start = u64::from(entry.block()) * block_size;
                let (from, to) = (
                    written.start.max(start),
                    written.end.min(start + block_size),
                );
                if entry.state().phase() != Phase::Stale || from >= to {
                    return discard(held, slot, Some(position));
                }
                let within = (from - start) as usize..(to - start) as usize;
                if !held
                    .stale_bytes(slot, within)
                    .is_some_and(|bytes| read_back(from, bytes) && segment.has_kept_writes())
                {
                    return discard(held, slot, Some(position));
                }
                entry.make_valid();
                Ok(())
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

/// Stores through a mapping reach no hook, so what was trusted of the file is forgotten.
pub(crate) fn mark_mapped(segment: &Segment, key: FileKey) {
    let (mapped, files) = (MappedFiles::of(segment), Files::of(segment));
    let was_marked = mapped.may_contain(key);
    mapped.insert(key);
    if Intents::of(segment).has_open_users()
        && files.may_know(key)
        && (!was_marked || files.known(key).is_none_or(|known| known.adopted))
    {
        forget_or_wipe(segment, key);
    }
}

pub(crate) fn mark_all_mapped(segment: &Segment, files: &MappedFiles) {
    if MappedFiles::of(segment).insert_all(files) && Intents::of(segment).has_open_users() {
        segment.ask_for_wipe();
    }
}
