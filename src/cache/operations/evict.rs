//! Taking blocks out of the cache: by name, by the policy's choice, or as the pending ring's waste.

use std::ops::Range;

use pcc_policy::{Damaged, Slot};

use crate::operations::wipe::mending;
use crate::shared_memory::lock::Held;
use crate::tables::blocks::copies::Copies;
use crate::tables::blocks::index::Index;
use crate::tables::blocks::pending::{MAX_RUN, PendingRing};
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::{Phase, Slots, State};
use crate::tables::files::{FileHandle, Files};

/// The position of a file whose entry stays even if it loses its last block.
pub(super) type KeptFile = Option<u32>;

/// Takes a block out of the index. Its slot is free unless somebody is still filling it.
pub(super) fn discard(held: &mut Held, slot: u32, kept: KeptFile) -> Result<(), Damaged> {
    let segment = held.segment();
    let (slots, files) = (Slots::of(segment), Files::of(segment));
    let entry = slots.get(slot)?;
    let file = entry.file();
    Index::of(segment).remove(slot, entry)?;
    if !entry.doom() {
        if !matches!(entry.state().phase(), Phase::Valid | Phase::Stale) {
            return Err(Damaged("a slot in the index has no block"));
        }
        if entry.last_user().is_some() {
            policy::open(held)?.remove(Slot(slot))?;
        }
        slots.free(slot, entry);
    }
    if files.get(file)?.remove_block() == 0 && kept != Some(file) {
        files.free(file)?;
    }
    Ok(())
}

/// Calls `visit` with each slot in the index that holds one of a file's blocks `first..=last`.
pub(super) fn each_block(
    held: &mut Held,
    file: u32,
    (first, last): (u32, u32),
    mut visit: impl FnMut(&mut Held, u32) -> Result<(), Damaged>,
) -> Result<(), Damaged> {
    let segment = held.segment();

    let entry = Files::of(segment).get(file)?;
    let last = last.min(entry.last_block());
    let mut left = entry.blocks();
    // Ask the index or scan the slots, whichever is less work: files can be huge and sparse.
    let by_index = last.saturating_sub(first) < Slots::of(segment).used() / 4 + 1;
    for position in if by_index {
        first..=last
    } else {
        0..=Slots::of(segment).used().saturating_sub(1)
    } {
        if left == 0 {
            break;
        }
        let found = if by_index {
            Index::of(segment)
                .find(file, position)?
                .map(|(slot, _)| slot)
        } else {
            let slot = Slots::of(segment).get(position)?;
            let is_indexed = !matches!(slot.state().phase(), Phase::Free | Phase::Doomed);
            (is_indexed && slot.file() == file && (first..=last).contains(&slot.block()))
                .then_some(position)
        };
        if let Some(slot) = found {
            left -= 1;
            visit(held, slot)?;
        }
    }
    Ok(())
}

/// Discards a file's blocks `first..=last`, and keeps its entry.
pub(super) fn discard_blocks(
    held: &mut Held,
    file: u32,
    blocks: (u32, u32),
) -> Result<(), Damaged> {
    each_block(held, file, blocks, |held, slot| {
        discard(held, slot, Some(file))
    })
}

/// Frees the block that the policy values least. False if it has none.
pub(super) fn evict(held: &mut Held, kept: KeptFile) -> Result<bool, Damaged> {
    let segment = held.segment();

    let Some(Slot(slot)) = policy::open(held)?.evict()? else {
        return Ok(false);
    };
    let entry = Slots::of(segment).get(slot)?;
    if !matches!(entry.state().phase(), Phase::Valid | Phase::Stale) {
        return Err(Damaged("the policy holds a slot that has no block"));
    }
    entry.clear_last_user();
    discard(held, slot, kept)?;
    Ok(true)
}

/// Finds a free slot, evicting if need be. Each one that will need memory spends one of `growth`.
pub(super) fn take_slot(
    held: &mut Held,
    growth: &mut u32,
    kept: KeptFile,
) -> Result<Option<u32>, Damaged> {
    let slots = Slots::of(held.segment());
    loop {
        if let Some(slot) = slots.take_backed()? {
            return Ok(Some(slot));
        }
        if *growth > 0
            && let Some(slot) = slots.take_bare(held)?
        {
            *growth -= 1;
            return Ok(Some(slot));
        }
        if !evict(held, kept)? {
            return Ok(None);
        }
    }
}

pub(crate) fn give_back(held: &mut Held, wanted: u32) -> u32 {
    let segment = held.segment();

    let wanted = wanted.min(Slots::of(segment).used());
    let mut given = 0;
    while given < wanted {
        match mending(held, |held| {
            give_back_batch(held, (wanted - given) as usize)
        }) {
            Some(count @ 1..) => given += count as u32,
            _ => break,
        }
    }
    given
}

fn give_back_batch(held: &mut Held, wanted: usize) -> Result<usize, Damaged> {
    let segment = held.segment();
    let slots = Slots::of(segment);
    if slots.backed() > slots.used() {
        return Err(Damaged("the count of backed slots is off"));
    }
    let mut batch = [0; MAX_RUN];
    let mut count = 0;
    while count < wanted.min(MAX_RUN)
        && let Some(slot) = take_slot(held, &mut 0, None)?
    {
        batch[count] = slot;
        count += 1;
    }
    batch[..count].sort_unstable();
    let mut given = 0;
    let copies = Copies::of(segment).look();
    let go_together =
        |&a: &u32, &b: &u32| segment.are_adjacent(a, b) && copies.may_read(a) == copies.may_read(b);
    for adjacent in batch[..count].chunk_by(go_together) {
        let released = !copies.may_read(adjacent[0])
            && segment.unback(segment.block_range(adjacent[0], adjacent.len() as u32));
        for &slot in adjacent {
            let entry = slots.get(slot)?;
            slots.set_backed(entry, !released);
            slots.free(slot, entry);
            given += if released { 1 } else { 0 };
        }
    }
    Ok(given)
}

pub(crate) fn discard_unused(held: &mut Held, file: FileHandle, blocks: Range<u32>) {
    let segment = held.segment();
    if blocks.is_empty() || Files::of(segment).entry_of(file).is_none() {
        return;
    }
    let discard_if_unused = |held: &mut Held, slot| {
        let entry = Slots::of(segment).get(slot)?;
        let (state, is_ours) = (entry.state(), entry.filler() == segment.token());
        match is_ours && state.phase() == Phase::Valid && state.has(State::UNUSED) {
            true => discard(held, slot, Some(file.position())),
            false => Ok(()),
        }
    };
    mending(held, |held| {
        each_block(
            held,
            file.position(),
            (blocks.start, blocks.end - 1),
            discard_if_unused,
        )
    });
}

/// Moves the ring's hand to a place that is free or can be freed, for at most `lap` steps.
pub(super) fn vacate_pending(
    held: &mut Held,
    lap: &mut usize,
    kept: KeptFile,
) -> Result<Option<usize>, Damaged> {
    let ring = PendingRing::of(held.segment());
    while *lap > 0 {
        *lap -= 1;
        let place = ring.advance();
        let pending = &ring.places()[place];
        if pending.get().map_or(Ok(true), |(slot, version)| {
            settle(held, slot, version, kept)
        })? {
            pending.clear();
            return Ok(Some(place));
        }
    }
    Ok(None)
}

/// Frees a slot if it is still pending. False if its filler is alive and may write to it.
pub(super) fn settle(
    held: &mut Held,
    slot: u32,
    version: u32,
    kept: KeptFile,
) -> Result<bool, Damaged> {
    let segment = held.segment();

    let entry = Slots::of(segment).get(slot)?;
    let state = entry.state();
    match state.phase() {
        _ if state.version() != version => {}
        Phase::Free => {}
        Phase::Valid | Phase::Stale if entry.last_user().is_some() => {}
        Phase::Valid | Phase::Stale => discard(held, slot, kept)?,
        Phase::Filling | Phase::Doomed if !held.is_gone(entry.filler()) => {
            return Ok(false);
        }
        Phase::Filling | Phase::Doomed => {
            if state.phase() == Phase::Filling {
                discard(held, slot, kept)?;
            }
            // The filler may have published it with its last breath.
            if entry.state().phase() == Phase::Doomed {
                return Ok(Slots::of(segment).reclaim(slot, entry));
            }
        }
    }
    Ok(true)
}

/// Frees the slots of every filler that has died.
pub(super) fn reap_fills(held: &mut Held) -> Result<(), Damaged> {
    let segment = held.segment();
    for place in PendingRing::of(segment).places() {
        if let Some((slot, version)) = place.get()
            && matches!(
                Slots::of(segment).get(slot)?.state().phase(),
                Phase::Filling | Phase::Doomed
            )
        {
            settle(held, slot, version, None)?;
        }
    }
    Ok(())
}
