//! Copying blocks out without the lock, and telling the policy later.

use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

use pcc_policy::{BlockNo, Class, FileId, Reference, Signature, Slot};

use crate::counters::Counters;
use crate::operations::wipe::mending;
use crate::shared_memory::integers::step;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::copies::Copies;
pub use crate::tables::blocks::copies::MAX_COPY;
use crate::tables::blocks::index::Index;
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::{Phase, SLOT_CHUNK, Slots, State};
use crate::tables::files::{FileHandle, Files};
use crate::tables::processes::Member;

/// The slot that a block was in a moment ago, which saves looking it up again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guess(Option<u32>);

/// A block that was copied out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hit {
    slot: u32,
    state: State,
}

impl Hit {
    /// The first use of a block is the miss that it was filled for.
    #[inline]
    pub fn is_first_use(self) -> bool {
        self.state.has(State::UNUSED)
    }
}

/// A reference that waits for the policy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Use {
    pub hit: Hit,
    pub file: FileId,
    pub block: u32,
    pub signature: Signature,
}

/// The slot, if it holds the block.
#[inline]
fn holding(segment: &Segment, slot: u32, file: FileHandle, block: u32) -> Option<Hit> {
    let entry = Slots::of(segment).get(slot).ok()?;
    let state = entry.state();
    // The key counts only if it was read after the version.
    let holds_block = entry.block() == block && entry.file() == file.position();
    (state.phase() == Phase::Valid && holds_block).then_some(Hit { slot, state })
}

#[inline]
pub(crate) fn read_blocks<'a>(
    segment: &Segment,
    file: FileHandle,
    block: u32,
    guess: Guess,
    bytes: Range<usize>,
    hits: &'a mut [Hit; MAX_COPY],
    copy: impl FnOnce(*const u8, usize),
) -> Option<&'a [Hit]> {
    let found = || {
        holding(
            segment,
            Index::of(segment).find(file.position(), block).ok()??.0,
            file,
            block,
        )
    };
    let guessed = guess.0.and_then(|slot| holding(segment, slot, file, block));
    let first = guessed.or_else(found)?.slot;
    let (start, posted) = (
        segment.block_address(first)?,
        Copies::of(segment).post(first)?,
    );
    // Only what is seen from here on is sure to keep its memory.
    hits[0] = holding(segment, first, file, block)?;
    if bytes.start >= segment.block_size() || Files::of(segment).entry_of(file).is_none() {
        return None;
    }
    let mut count = 1;
    // The next chunk of slots may have no memory behind its entries.
    while count < MAX_COPY
        && count * segment.block_size() < bytes.end
        && !(first + count as u32).is_multiple_of(SLOT_CHUNK)
        && segment.are_adjacent(first + count as u32 - 1, first + count as u32)
        && let Some(hit) = holding(
            segment,
            first + count as u32,
            file,
            block.wrapping_add(count as u32),
        )
    {
        hits[count] = hit;
        count += 1;
    }
    let (hits, blocks) = (&mut hits[..count], segment.block_range(first, count as u32));
    step();
    copy(
        start.wrapping_add(bytes.start),
        bytes.end.min(blocks.len()).saturating_sub(bytes.start),
    );
    fence(Ordering::Acquire);
    drop(posted);
    let is_intact = |hit: &Hit| {
        Slots::of(segment)
            .get(hit.slot)
            .is_ok_and(|entry| entry.state().version() == hit.state.version())
    };
    if !hits.iter().all(is_intact)
        || Files::of(segment).entry_of(file).is_none()
        || segment.awaits_wipe()
        || segment.is_retired()
        || segment.has_let_go()
    {
        return None;
    }
    // Of several readers, one gets the first use.
    for hit in hits.iter_mut().filter(|hit| hit.is_first_use()) {
        hit.state = Slots::of(segment)
            .get(hit.slot)
            .ok()?
            .claim_first_use(hit.state);
    }
    Some(hits)
}

#[inline]
pub(crate) fn prefetch(segment: &Segment, file: FileHandle, byte: u64) -> Guess {
    let block = (byte >> segment.block_size().trailing_zeros()) as u32;
    let Ok(Some((slot, _))) = Index::of(segment).find(file.position(), block) else {
        return Guess::default();
    };
    let within = byte as usize & (segment.block_size() - 1);
    segment.prefetch_block(slot, within);
    Guess(Some(slot))
}

pub(crate) fn is_ready(segment: &Segment, file: FileHandle, block: u32) -> bool {
    let is_valid = Index::of(segment).phase(file.position(), block) == Some(Phase::Valid);
    is_valid && Files::of(segment).entry_of(file).is_some() && !segment.awaits_wipe()
}

/// Does what a hit on the block needs and cannot do by itself. False if the block cannot be mapped.
pub(crate) fn prepare_hit(segment: &Segment, file: FileHandle, block: u32) -> bool {
    Copies::of(segment).reap_if_full();
    let found = Index::of(segment)
        .find(file.position(), block)
        .ok()
        .flatten();
    found.is_none_or(|(slot, _)| segment.reach_block(slot).is_some())
}

pub(crate) fn holds(segment: &Segment, file: FileHandle, block: u32) -> bool {
    Files::of(segment).entry_of(file).is_some()
        && matches!(Index::of(segment).find(file.position(), block), Ok(Some(_)))
}

pub(crate) fn apply(held: &mut Held, member: &Member, uses: &[Use], counters: &mut Counters) {
    let segment = held.segment();

    let mut applied = 0;
    mending(held, |held| {
        let mut policy = policy::open(held)?;
        for used in uses {
            let entry = Slots::of(segment).get(used.hit.slot)?;
            // A block that has gone since has nothing left to be placed.
            if entry.state().version() == used.hit.state.version() {
                let reference = Reference {
                    file: used.file,
                    block: BlockNo(used.block.into()),
                    signature: used.signature,
                    process: member.process(),
                };
                let class = policy.reference(Slot(used.hit.slot), &reference)?;
                entry.set_last_user(member.last_user(class));
                counters[class] += 1;
                applied += 1;
            }
        }
        Ok(())
    });
    counters[Class::Other] += uses.len() as u64 - applied;
}
