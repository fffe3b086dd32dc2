//! Filling: reserve slots under the lock, read into them without it, publish them without it.
//!
//! One request may *bridge* blocks that the cache has. Their bytes go to slots that are doomed from
//! the start, one for each: btrfs verifies its checksums in the buffer, so a shared one would not do.

use pcc_policy::Damaged;

use crate::operations::bind::blocks_before_write;
use crate::operations::evict::{discard, each_block, settle, take_slot, vacate_pending};
use crate::operations::wipe::{lock, mending};
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::index::Index;
use crate::tables::blocks::pending::{MAX_RUN, PendingRing};
use crate::tables::blocks::slots::{Phase, Slots, State};
use crate::tables::files::{FileHandle, Files};

/// Consecutive blocks of a file, for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u32,
    pub blocks: u32,
    /// How many of them may be in the cache already.
    pub bridged: u32,
}

impl Span {
    pub fn end(self) -> u32 {
        self.first + self.blocks
    }
}

#[derive(Clone, Copy, Default)]
struct Reserved {
    slot: u32,
    state: State,
    is_bare: bool,
}

/// Slots for consecutive blocks of a file, ours until `publish` or `abandon`. All zeroes is empty.
pub struct Run {
    pub first_block: u32,
    length: usize,
    reserved: [Reserved; MAX_RUN],
}

impl Default for Run {
    fn default() -> Self {
        Self {
            first_block: 0,
            length: 0,
            reserved: [Reserved::default(); MAX_RUN],
        }
    }
}

impl Reserved {
    fn is_bridge(&self) -> bool {
        self.state.phase() == Phase::Doomed
    }
}

impl Run {
    pub fn blocks(&self) -> u32 {
        self.length as u32
    }

    fn reserved(&self) -> &[Reserved] {
        &self.reserved[..self.length]
    }
}

/// Why not even the first block was reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Present,
    /// Somebody is filling it.
    Filling,
    /// Somebody is writing it.
    Writing,
    NoRoom,
    /// The handle is out of date.
    Forgotten,
}

pub(crate) fn prefer_huge_pages(segment: &Segment, run: &Run) -> bool {
    let mut new = run.reserved().iter().filter(|reserved| reserved.is_bare);
    new.all(|reserved| Slots::of(segment).prefer_huge_pages(reserved.slot))
}

pub(crate) fn prepare(segment: &Segment, run: &Run) -> bool {
    let mut groups = run
        .reserved()
        .chunk_by(|a, b| segment.are_adjacent(a.slot, b.slot) && a.is_bare == b.is_bare);
    groups.all(|group| {
        segment.reach_block(group[0].slot).is_some()
            && (!group[0].is_bare
                || segment.back(segment.block_range(group[0].slot, group.len() as u32)))
    })
}

pub(crate) fn buffers<'a>(
    segment: &'a Segment,
    run: &'a Run,
) -> impl Iterator<Item = (*mut u8, usize)> + 'a {
    run.reserved()
        .chunk_by(|a, b| segment.are_adjacent(a.slot, b.slot))
        .map(|adjacent| {
            let range = segment.block_range(adjacent[0].slot, adjacent.len() as u32);
            // `prepare` has mapped it.
            (
                segment
                    .block_address(adjacent[0].slot)
                    .unwrap_or(std::ptr::null_mut()),
                range.len(),
            )
        })
}

pub(crate) fn publish(segment: &Segment, run: &mut Run, length: usize) {
    let kept = || (run.reserved().iter().enumerate()).filter(|(_, reserved)| !reserved.is_bridge());
    for (position, reserved) in kept() {
        let filled = length.saturating_sub(position * segment.block_size());
        // If the file grows by a hole, these zeroes are right.
        segment.zero_block_from(reserved.slot, filled);
    }
    // Otherwise the slots are freed as a dead process's.
    let is_whole = segment.has_kept_writes();
    for (_, reserved) in kept().filter(|_| is_whole) {
        if Slots::of(segment)
            .get(reserved.slot)
            .is_ok_and(|entry| !entry.publish(reserved.state))
        {
            disown(segment, reserved);
        }
    }
    free_bridges(segment, run);
    run.length = 0;
}

fn free_bridges(segment: &Segment, run: &Run) {
    let bridges = || run.reserved().iter().filter(|slot| slot.is_bridge());
    let Some(_held) = bridges().next().and_then(|_| lock(segment)) else {
        return bridges().for_each(|reserved| disown(segment, reserved));
    };
    for reserved in bridges() {
        if let Ok(entry) = Slots::of(segment).get(reserved.slot)
            && (entry.state(), entry.filler()) == (reserved.state, segment.token())
        {
            Slots::of(segment).free(reserved.slot, entry);
        }
    }
}

pub(crate) fn abandon(segment: &Segment, run: &mut Run) {
    run.reserved()
        .iter()
        .for_each(|reserved| disown(segment, reserved));
    if let Some(mut held) = lock(segment) {
        mending(&mut held, |held| {
            run.reserved().iter().try_for_each(|reserved| {
                settle(held, reserved.slot, reserved.state.version(), None).map(drop)
            })
        });
    }
    run.length = 0;
}

fn disown(segment: &Segment, reserved: &Reserved) {
    if let Ok(entry) = Slots::of(segment).get(reserved.slot) {
        entry.disown(segment.token());
    }
}

pub(crate) fn is_filling(segment: &Segment, file: FileHandle, block: u32) -> bool {
    Files::of(segment).entry_of(file).is_some()
        && Index::of(segment).phase(file.position(), block) == Some(Phase::Filling)
}

pub(crate) fn reserve(
    held: &mut Held,
    file: FileHandle,
    span: Span,
    growth: &mut u32,
    run: &mut Run,
) -> Result<(), Obstacle> {
    (run.first_block, run.length) = (span.first, 0);
    let reserved = mending(held, |held| {
        let span = match reservable(held, file, span)? {
            Ok(span) => span,
            Err(obstacle) => return Ok(Err(obstacle)),
        };
        reserve_slots(held, file, span, growth, run)?;
        Ok(if run.length == 0 {
            Err(Obstacle::NoRoom)
        } else {
            Ok(())
        })
    });
    reserved.unwrap_or_else(|| {
        run.reserved()
            .iter()
            .for_each(|reserved| disown(held.segment(), reserved));
        run.length = 0;
        Err(Obstacle::Forgotten)
    })
}

pub(crate) fn overtake(held: &mut Held, file: FileHandle, block: u32) {
    let segment = held.segment();
    let kept = Some(file.position());
    mending(held, |held| {
        let found = Files::of(segment)
            .entry_of(file)
            .and(Index::of(segment).find(file.position(), block)?);
        let Some((slot, entry)) =
            found.filter(|(_, entry)| entry.state().phase() == Phase::Filling)
        else {
            return Ok(());
        };
        let filler = entry.filler();
        discard(held, slot, kept)?;
        // The rest of its run would be waited for next, block by block.
        let rest = (block, block.saturating_add(MAX_RUN as u32));
        each_block(held, file.position(), rest, |held, slot| {
            let entry = Slots::of(segment).get(slot)?;
            let is_same_fill = entry.state().phase() == Phase::Filling && entry.filler() == filler;
            if is_same_fill {
                discard(held, slot, kept)
            } else {
                Ok(())
            }
        })
    });
}

/// Shortens a span to what can be reserved. That starts and ends with an absent block.
fn reservable(
    held: &mut Held,
    file: FileHandle,
    span: Span,
) -> Result<Result<Span, Obstacle>, Damaged> {
    let (segment, first) = (held.segment(), span.first);
    let count = span.blocks.min(MAX_RUN as u32);
    let Some(key) = Files::of(segment).entry_of(file).map(|entry| entry.key()) else {
        return Ok(Err(Obstacle::Forgotten));
    };
    let count = blocks_before_write(held, key, first, count.min(u32::MAX - first))?;
    if Files::of(segment).entry_of(file).is_none() {
        return Ok(Err(Obstacle::Forgotten));
    } else if count == 0 {
        return Ok(Err(Obstacle::Writing));
    }
    let mut found = Span {
        first,
        blocks: 0,
        bridged: 0,
    };
    for position in 0..count {
        if let Some((slot, entry)) = Index::of(segment).find(file.position(), first + position)? {
            let obstacle = match entry.state().phase() {
                Phase::Filling if !held.is_gone(entry.filler()) => Some(Obstacle::Filling),
                Phase::Valid => Some(Obstacle::Present),
                _ => None,
            };
            match obstacle {
                Some(obstacle) if position == 0 => return Ok(Err(obstacle)),
                Some(_) if found.bridged == span.bridged => break,
                Some(_) => {
                    found.bridged += 1;
                    continue;
                }
                // Left behind by a filler or a writer.
                None => discard(held, slot, Some(file.position()))?,
            }
        }
        found.blocks = position + 1;
    }
    Ok(Ok(found))
}

fn reserve_slots(
    held: &mut Held,
    file: FileHandle,
    span: Span,
    growth: &mut u32,
    run: &mut Run,
) -> Result<(), Damaged> {
    let (segment, kept) = (held.segment(), Some(file.position()));
    let mut places = [0; MAX_RUN];
    let mut slots = [0; MAX_RUN];
    let mut taken = 0;
    let mut lap = PendingRing::of(segment).places().len();
    while taken < span.blocks as usize
        && let Some(place) = vacate_pending(held, &mut lap, kept)?
    {
        let slot = match take_slot(held, growth, kept)? {
            Some(slot) => slot,
            // The policy is empty, but the hand may yet find waste.
            None if taken == 0 => continue,
            None => break,
        };
        (places[taken], slots[taken]) = (place, slot);
        taken += 1;
    }
    // In order, neighbouring blocks share page faults and I/O vectors.
    slots[..taken].sort_unstable();
    for (&place, &slot) in places.iter().zip(&slots[..taken]) {
        let entry = Slots::of(segment).get(slot)?;
        if entry.state().phase() != Phase::Free {
            return Err(Damaged("a slot was handed out twice"));
        }
        let is_bare = !entry.state().has(State::BACKED);
        Slots::of(segment).set_backed(entry, true);
        let block = run.first_block + run.blocks();
        // Making room may have evicted a block that was to be bridged.
        let is_bridge =
            span.bridged > 0 && Index::of(segment).find(file.position(), block)?.is_some();
        let state = entry.reserve(segment.token(), is_bridge);
        PendingRing::of(segment).places()[place].set(slot, state);
        run.reserved[run.length] = Reserved {
            slot,
            state,
            is_bare,
        };
        run.length += 1;
        if !is_bridge {
            Index::of(segment).insert(slot, entry, file.position(), block);
            Files::of(segment).get(file.position())?.add_block(block);
        }
    }
    Ok(())
}
