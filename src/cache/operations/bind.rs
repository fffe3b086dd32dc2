//! Giving a version of a file its entry, and forgetting a file that has changed or whose writer died.

use pcc_policy::Damaged;

use crate::operations::evict::{discard_blocks, evict, reap_fills};
use crate::operations::wipe::{lock, mending};
use crate::shared_memory::liveness::Token;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::tables::files::{FileKey, Files, Known, Stamp};
use crate::tables::intents::{Intent, Intents, short_id};
use crate::tables::processes::Processes;

/// How many entries or blocks to try before forgetting a whole file to make room.
const MAX_TRIES: usize = 256;

pub(crate) fn bind_exactly(held: &mut Held, stamp: &Stamp) -> Option<Known> {
    let files = Files::of(held.segment());
    mending(held, |held| match files.find(stamp.key)? {
        Some(known) if known.stamp == *stamp && !known.adopted => Ok(Some(known)),
        old => replace_file(held, old, stamp),
    })?
}

/// Finds or makes a file's entry, as `open` coherence needs it: a change is excused while one of
/// our own writes is under way. `look_again` is asked under the lock, when no write can end.
pub(crate) fn bind_trusting(
    held: &mut Held,
    stamp: &Stamp,
    look_again: impl FnOnce() -> Option<Stamp>,
) -> Option<Known> {
    let files = Files::of(held.segment());
    mending(held, |held| {
        // No write makes a file another filesystem's.
        let differs = files
            .find(stamp.key)?
            .is_some_and(|known| known.stamp != *stamp && known.stamp.instance == stamp.instance);
        let is_being_written = differs && is_being_written(held, stamp.key)?;
        match files.find(stamp.key)? {
            Some(known) if known.stamp == *stamp || is_being_written => Ok(Some(known)),
            old => match look_again().filter(|now| now.key == stamp.key) {
                Some(now) if old.is_some_and(|known| known.stamp == now) => Ok(old),
                Some(now) => replace_file(held, old, &now),
                None => forget_file(held, old).map(|_| None),
            },
        }
    })?
}

pub(crate) fn forget(held: &mut Held, key: FileKey) -> u32 {
    let files = Files::of(held.segment());
    mending(held, |held| forget_file(held, files.find(key)?)).unwrap_or(0)
}

pub(crate) fn forget_or_wipe(segment: &Segment, key: FileKey) {
    match lock(segment) {
        Some(mut held) => _ = forget(&mut held, key),
        None => segment.ask_for_wipe(),
    }
}

pub(crate) fn forget_blocks(held: &mut Held, key: FileKey, blocks: (u32, u32)) {
    let files = Files::of(held.segment());
    mending(held, |held| match files.find(key)? {
        Some(known) => discard_blocks(held, known.handle.position(), blocks),
        None => Ok(()),
    });
}

pub(super) fn forget_file(held: &mut Held, known: Option<Known>) -> Result<u32, Damaged> {
    known.map_or(Ok(0), |known| forget_at(held, known.handle.position()))
}

fn forget_at(held: &mut Held, position: u32) -> Result<u32, Damaged> {
    let files = Files::of(held.segment());
    let entry = files.get(position)?;
    let blocks = entry.blocks();
    entry.invalidate();
    discard_blocks(held, position, (0, u32::MAX))?;
    if entry.blocks() != 0 {
        return Err(Damaged("a file counts more blocks than it has"));
    }
    files.free(position).map(|()| blocks)
}

fn replace_file(
    held: &mut Held,
    old: Option<Known>,
    stamp: &Stamp,
) -> Result<Option<Known>, Damaged> {
    let files = Files::of(held.segment());
    forget_file(held, old)?;
    take_file(held)?
        .map(|position| files.enter(position, stamp))
        .transpose()
}

fn take_file(held: &mut Held) -> Result<Option<u32>, Damaged> {
    let files = Files::of(held.segment());
    if !files.has_free() {
        if let Some(position) = files.take_new() {
            return Ok(Some(position));
        }
        make_room_for_file(held)?;
    }
    files.take_free()
}

/// Frees an entry: one without blocks if the hand finds it, or else one that the policy empties.
fn make_room_for_file(held: &mut Held) -> Result<(), Damaged> {
    let files = Files::of(held.segment());
    let Some(used) = std::num::NonZero::new(files.used()) else {
        return Ok(());
    };
    for _ in 0..8 {
        let position = files.advance_hand() % used;
        if files.get(position)?.blocks() == 0 {
            return files.free(position);
        }
    }
    for _ in 0..MAX_TRIES {
        if !evict(held, None)? {
            break;
        } else if files.has_free() {
            return Ok(());
        }
    }
    forget_at(held, files.hand() % used).map(drop)
}

/// Withdraws the chosen intents whose writers have died, and forgets their files.
fn reap_intents(held: &mut Held, chosen: impl Fn(&Intent) -> bool) -> Result<(), Damaged> {
    let (files, intents) = (Files::of(held.segment()), Intents::of(held.segment()));
    for intent in intents.posted().filter(|intent| chosen(intent)) {
        let writer = intent.writer();
        // The writer may have withdrawn it and exited since we looked.
        if writer != Token::NOBODY && held.is_gone(writer) && intent.writer() == writer {
            let id = intent.file();
            for entry in files.used_entries() {
                if entry.is_in_use() && short_id(entry.key()) == id {
                    forget_file(held, files.find(entry.key())?)?;
                }
            }
            intent.withdraw();
        }
    }
    Ok(())
}

/// Whether a living writer has begun a write to this file, and not finished it.
fn is_being_written(held: &mut Held, key: FileKey) -> Result<bool, Damaged> {
    let id = short_id(key);
    let has_begun = |intent: &Intent| intent.file() == id && intent.has_begun();
    reap_intents(held, has_begun)?;
    Ok(Intents::of(held.segment()).posted().any(has_begun))
}

/// How many of `count` blocks from `first` come before any that is being written.
pub(super) fn blocks_before_write(
    held: &mut Held,
    key: FileKey,
    first: u32,
    count: u32,
) -> Result<u32, Damaged> {
    let id = short_id(key);
    let clear_blocks = |intent: &Intent| intent.clear_blocks(id, first);
    reap_intents(held, |intent| clear_blocks(intent) == 0)?;
    Ok(Intents::of(held.segment())
        .posted()
        .map(clear_blocks)
        .fold(count, u32::min))
}

pub(crate) fn reap(held: &mut Held) {
    mending(held, |held| {
        reap_fills(held)?;
        reap_intents(held, |_| true)
    });
    Processes::of(held.segment()).reap(held);
}
