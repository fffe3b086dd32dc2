//! Filling: reserve slots under the lock, read into them without it, publish them without it.
//!
//! One request may *bridge* blocks that the cache has. Their bytes go to slots that are doomed from
//! the start, one for each: btrfs verifies its checksums in the buffer, so a shared one would not do.
#![allow(unsafe_code)]

use pcc_policy::Damaged;

use crate::files::FileHandle;
use crate::lock::Locked;
use crate::mapping::{Cache, HUGE_PAGE};
use crate::presence::Token;
use crate::slots::{Phase, SlotEntry, State};

/// The most blocks in one fill.
pub const MAX_RUN: usize = 256;
/// Whenever this many more bytes of blocks are in use, their bookkeeping moves to huge pages.
const BOOKKEEPING_STEP: usize = 64 << 20;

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

impl Cache {
    /// Puts huge pages behind the parts of the segment that the run is the first to reach, which may
    /// take a few MiB more than the run needs. A hit then misses the TLB far less, and a new process
    /// maps the cache twenty times as fast. False if the kernel would not.
    pub fn prefer_huge_pages(&self, run: &Run) -> bool {
        let (regions, config) = (&self.geometry().regions, &self.geometry().config);
        let mut new_slots = run
            .reserved()
            .iter()
            .filter(|reserved| reserved.is_bare)
            .map(|reserved| reserved.slot);
        new_slots.all(|slot| {
            let block = self.block_range(slot, 1);
            let (boundary, filled) = (
                block.start.next_multiple_of(HUGE_PAGE),
                block.start - regions.blocks_start,
            );
            if filled > 0 && filled.is_multiple_of(BOOKKEEPING_STEP) {
                let slots = regions.slots.start + slot as usize * size_of::<SlotEntry>();
                let records = regions.policy_records.start + slot as usize * config.record_bytes();
                for used in [0..slots, regions.policy_records.start..records] {
                    // A failure here says nothing of the blocks: the lock's page is seldom idle.
                    (used.start / HUGE_PAGE..used.end.div_ceil(HUGE_PAGE))
                        .for_each(|page| _ = self.make_huge((page * HUGE_PAGE).max(used.start)));
                }
            }
            filled < HUGE_PAGE || !block.contains(&boundary) || self.make_huge(boundary)
        })
    }

    /// Puts memory behind the run's new slots. If that fails, `abandon` the run.
    pub fn prepare(&self, run: &Run) -> bool {
        let mut groups = run
            .reserved()
            .chunk_by(|a, b| a.slot + 1 == b.slot && a.is_bare == b.is_bare);
        groups.all(|group| {
            !group[0].is_bare || self.back(self.block_range(group[0].slot, group.len() as u32))
        })
    }

    /// Where to read to, in file order.
    pub fn buffers<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = (*mut u8, usize)> + 'a {
        run.reserved()
            .chunk_by(|a, b| a.slot + 1 == b.slot)
            .map(|adjacent| {
                let range = self.block_range(adjacent[0].slot, adjacent.len() as u32);
                (self.address(range.start), range.len())
            })
    }

    /// Makes the run's blocks visible, except those that a write has overtaken. `length` bytes were
    /// read, and the file ends there if that is less than the run holds.
    pub fn publish(&self, run: &mut Run, length: usize) {
        let kept = run.reserved().iter().enumerate();
        for (position, reserved) in kept.filter(|(_, reserved)| !reserved.is_bridge()) {
            let block = self.block_range(reserved.slot, 1);
            let filled = length
                .saturating_sub(position * block.len())
                .min(block.len());
            // SAFETY: the slot is ours and backed. If the file grows by a hole, these zeroes are right.
            unsafe {
                self.address(block.start + filled)
                    .write_bytes(0, block.len() - filled)
            };
            let valid = reserved
                .state
                .in_phase(Phase::Valid)
                .with(State::UNUSED, true);
            if self
                .slot(reserved.slot)
                .is_ok_and(|entry| !entry.state.replace(reserved.state.0, valid.0))
            {
                self.disown(reserved);
            }
        }
        self.free_bridges(run);
        run.length = 0;
    }

    fn free_bridges(&self, run: &Run) {
        let bridges = || run.reserved().iter().filter(|slot| slot.is_bridge());
        let Some(locked) = bridges().next().and_then(|_| self.lock()) else {
            return bridges().for_each(|reserved| self.disown(reserved));
        };
        for reserved in bridges() {
            if let Ok(entry) = self.slot(reserved.slot)
                && (entry.state(), entry.user.get()) == (reserved.state, self.token.0)
            {
                locked.free(reserved.slot, entry);
            }
        }
    }

    /// Gives up a run that no I/O is writing to.
    pub fn abandon(&self, run: &mut Run) {
        run.reserved()
            .iter()
            .for_each(|reserved| self.disown(reserved));
        if let Some(mut locked) = self.lock() {
            locked.mending(|locked| {
                run.reserved().iter().try_for_each(|reserved| {
                    locked
                        .settle(reserved.slot, reserved.state.version())
                        .map(drop)
                })
            });
        }
        run.length = 0;
    }

    fn disown(&self, reserved: &Reserved) {
        if let Ok(entry) = self.slot(reserved.slot) {
            entry.user.replace(self.token.0, Token::NOBODY.0);
        }
    }

    /// Whether somebody is filling the block now.
    pub fn is_filling(&self, file: FileHandle, block: u32) -> bool {
        self.entry_of(file).is_some()
            && matches!(self.find(file.position, block), Ok(Some((_, entry))) if entry.state().phase() == Phase::Filling)
    }
}

impl Locked<'_> {
    /// Reserves a start of the span, stopping before a block that is there and may not be bridged.
    /// `growth` is how many blocks of new memory may be taken, and is counted down.
    pub fn reserve(
        &mut self,
        file: FileHandle,
        span: Span,
        growth: &mut u32,
        run: &mut Run,
    ) -> Result<(), Obstacle> {
        (run.first_block, run.length) = (span.first, 0);
        let reserved = self.mending(|locked| {
            let span = match locked.reservable(file, span)? {
                Ok(span) => span,
                Err(obstacle) => return Ok(Err(obstacle)),
            };
            locked.keeping_file(file.position, |locked| {
                locked.reserve_slots(file, span, growth, run)
            })?;
            Ok(if run.length == 0 {
                Err(Obstacle::NoRoom)
            } else {
                Ok(())
            })
        });
        reserved.unwrap_or_else(|| {
            run.reserved()
                .iter()
                .for_each(|reserved| self.cache.disown(reserved));
            run.length = 0;
            Err(Obstacle::Forgotten)
        })
    }

    /// Takes a block away from a filler that is too slow, so that it can be reserved again.
    pub fn overtake(&mut self, file: FileHandle, block: u32) {
        self.mending(|locked| {
            match locked
                .cache
                .entry_of(file)
                .and(locked.cache.find(file.position, block)?)
            {
                Some((slot, entry)) if entry.state().phase() == Phase::Filling => {
                    let filler = entry.user.get();
                    // The rest of its run would be waited for next, block by block.
                    let rest = (block, block.saturating_add(MAX_RUN as u32));
                    locked.keeping_file(file.position, |locked| {
                        locked.discard(slot)?;
                        locked.each_block(file.position, rest, |locked, slot| {
                            let entry = locked.cache.slot(slot)?;
                            let is_same_fill = entry.state().phase() == Phase::Filling
                                && entry.user.get() == filler;
                            if is_same_fill {
                                locked.discard(slot)
                            } else {
                                Ok(())
                            }
                        })
                    })
                }
                _ => Ok(()),
            }
        });
    }

    /// Shortens a span to what can be reserved. That starts and ends with an absent block.
    fn reservable(
        &mut self,
        file: FileHandle,
        span: Span,
    ) -> Result<Result<Span, Obstacle>, Damaged> {
        let (cache, first) = (self.cache, span.first);
        let count = span.blocks.min(MAX_RUN as u32);
        let Some(key) = cache.entry_of(file).map(|entry| entry.key()) else {
            return Ok(Err(Obstacle::Forgotten));
        };
        let count = self.blocks_before_write(key, first, count.min(u32::MAX - first))?;
        if cache.entry_of(file).is_none() {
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
            if let Some((slot, entry)) = cache.find(file.position, first + position)? {
                let obstacle = match entry.state().phase() {
                    Phase::Filling if !self.is_gone(Token(entry.user.get())) => {
                        Some(Obstacle::Filling)
                    }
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
                    None => self.keeping_file(file.position, |locked| locked.discard(slot))?,
                }
            }
            found.blocks = position + 1;
        }
        Ok(Ok(found))
    }

    fn reserve_slots(
        &mut self,
        file: FileHandle,
        span: Span,
        growth: &mut u32,
        run: &mut Run,
    ) -> Result<(), Damaged> {
        let cache = self.cache;
        let mut places = [0; MAX_RUN];
        let mut slots = [0; MAX_RUN];
        let mut taken = 0;
        let mut lap = cache.pending().len();
        while taken < span.blocks as usize
            && let Some(place) = self.vacate_pending(&mut lap)?
        {
            let slot = match self.take_slot(growth)? {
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
            let entry = cache.slot(slot)?;
            if entry.state().phase() != Phase::Free {
                return Err(Damaged("a slot was handed out twice"));
            }
            let is_bare = !entry.state().has(State::BACKED);
            self.set_backed(entry, true);
            let block = run.first_block + run.blocks();
            // Making room may have evicted a block that was to be bridged.
            let is_held = span.bridged > 0 && cache.find(file.position, block)?.is_some();
            let state = entry.state().in_phase(if is_held {
                Phase::Doomed
            } else {
                Phase::Filling
            });
            entry.user.set(cache.token.0);
            entry.state.set(state.0);
            cache.pending()[place].set(slot, state);
            run.reserved[run.length] = Reserved {
                slot,
                state,
                is_bare,
            };
            run.length += 1;
            if !is_held {
                self.insert(slot, entry, file.position, block)?;
                let last_block = &cache.file(file.position)?.last_block;
                last_block.set(last_block.get().max(block));
            }
        }
        Ok(())
    }
}
