//! Filling: reserve slots under the lock, read into them without it, publish them without it.
//!
//! A reserved slot is *pending* until its first reference reaches the policy. Pending slots sit in a
//! ring, out of the policy's reach, so that read-ahead is not evicted before it is used. What the
//! ring's hand finds still there a lap later is waste: a block that nobody wanted, or the slot of a
//! filler that died.
#![allow(unsafe_code)]

use pcc_policy::Damaged;

use crate::files::FileHandle;
use crate::lock::Locked;
use crate::mapping::{Cache, HUGE_PAGE};
use crate::presence::Token;
use crate::roster::LastUser;
use crate::slots::{Phase, SlotEntry, State};
use crate::word::{Link, Word};

/// The most blocks in one fill.
pub const MAX_RUN: usize = 256;
/// Whenever this many more bytes of blocks are in use, their bookkeeping moves to huge pages.
const BOOKKEEPING_STEP: usize = 64 << 20;

#[repr(C)]
pub(crate) struct Pending {
    pub slot: Link,
    pub version: Word,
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
    /// The most blocks that one stream should read ahead. They take the place of blocks that would
    /// have hit, so this is about 2% of the cache.
    pub fn max_lead(&self) -> u32 {
        (self.pending().len() / 12).max(2) as u32
    }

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
        for (position, reserved) in run.reserved().iter().enumerate() {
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
        run.length = 0;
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
    /// Reserves up to `count` absent blocks from `first` on, stopping before one that is there.
    /// `growth` is how many blocks of new memory may be taken, and is counted down.
    pub fn reserve(
        &mut self,
        file: FileHandle,
        first: u32,
        count: u32,
        growth: &mut u32,
        run: &mut Run,
    ) -> Result<(), Obstacle> {
        (run.first_block, run.length) = (first, 0);
        let reserved = self.mending(|locked| {
            let absent = match locked.count_absent(file, first, count.min(MAX_RUN as u32))? {
                Ok(absent) => absent,
                Err(obstacle) => return Ok(Err(obstacle)),
            };
            locked.keeping_file(file.position, |locked| {
                locked.reserve_absent(file, absent, growth, run)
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

    fn count_absent(
        &mut self,
        file: FileHandle,
        first: u32,
        count: u32,
    ) -> Result<Result<u32, Obstacle>, Damaged> {
        let cache = self.cache;
        let Some(key) = cache.entry_of(file).map(|entry| entry.key()) else {
            return Ok(Err(Obstacle::Forgotten));
        };
        let count = self.blocks_before_write(key, first, count.min(u32::MAX - first))?;
        if cache.entry_of(file).is_none() {
            return Ok(Err(Obstacle::Forgotten));
        } else if count == 0 {
            return Ok(Err(Obstacle::Writing));
        }
        let stop_at = |absent, obstacle| {
            if absent == 0 {
                Err(obstacle)
            } else {
                Ok(absent)
            }
        };
        for absent in 0..count {
            let Some((slot, entry)) = cache.find(file.position, first + absent)? else {
                continue;
            };
            return Ok(match entry.state().phase() {
                Phase::Filling if !self.is_gone(Token(entry.user.get())) => {
                    stop_at(absent, Obstacle::Filling)
                }
                Phase::Valid => stop_at(absent, Obstacle::Present),
                // Left behind by a filler or a writer.
                _ => {
                    self.keeping_file(file.position, |locked| locked.discard(slot))?;
                    continue;
                }
            });
        }
        Ok(Ok(count))
    }

    fn reserve_absent(
        &mut self,
        file: FileHandle,
        count: u32,
        growth: &mut u32,
        run: &mut Run,
    ) -> Result<(), Damaged> {
        let cache = self.cache;
        let mut places = [0; MAX_RUN];
        let mut slots = [0; MAX_RUN];
        let mut taken = 0;
        let mut lap = cache.pending().len();
        while taken < count as usize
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
            let state = entry.state().in_phase(Phase::Filling);
            entry.user.set(cache.token.0);
            entry.state.set(state.0);
            cache.pending()[place].set(slot, state);
            let block = run.first_block + run.blocks();
            run.reserved[run.length] = Reserved {
                slot,
                state,
                is_bare,
            };
            run.length += 1;
            self.insert(slot, entry, file.position, block)?;
            let last_block = &cache.file(file.position)?.last_block;
            last_block.set(last_block.get().max(block));
        }
        Ok(())
    }

    /// Moves the ring's hand to a place that is free or can be freed, for at most `lap` steps.
    fn vacate_pending(&mut self, lap: &mut usize) -> Result<Option<usize>, Damaged> {
        let ring = self.cache.pending();
        while *lap > 0 {
            *lap -= 1;
            let next = self.guarded.pending_hand.get() as usize + 1;
            let place = if next < ring.len() { next } else { 0 };
            self.guarded.pending_hand.set(place as u32);
            let pending = &ring[place];
            if pending
                .slot
                .get()
                .map_or(Ok(true), |slot| self.settle(slot, pending.version.get()))?
            {
                pending.slot.set(None);
                return Ok(Some(place));
            }
        }
        Ok(None)
    }

    /// Frees a slot if it is still pending. False if its filler is alive and may write to it.
    pub(crate) fn settle(&mut self, slot: u32, version: u32) -> Result<bool, Damaged> {
        let entry = self.cache.slot(slot)?;
        let state = entry.state();
        match state.phase() {
            _ if state.version() != version => {}
            Phase::Free => {}
            Phase::Valid | Phase::Stale if LastUser::decode(entry.user.get()).is_some() => {}
            Phase::Valid | Phase::Stale => self.discard(slot)?,
            Phase::Filling | Phase::Doomed if !self.is_gone(Token(entry.user.get())) => {
                return Ok(false);
            }
            Phase::Filling | Phase::Doomed => {
                if state.phase() == Phase::Filling {
                    self.discard(slot)?;
                }
                // The filler may have published it with its last breath.
                if entry.state().phase() == Phase::Doomed {
                    return Ok(self.reclaim(slot, entry));
                }
            }
        }
        Ok(true)
    }

    /// Frees a doomed slot. It loses its pages: io_uring may still be writing to a dead process's,
    /// and a filler that gave up may not have got any. Pages that cannot go yet keep it doomed.
    pub(crate) fn reclaim(&self, slot: u32, entry: &SlotEntry) -> bool {
        let block = self.cache.block_range(slot, 1);
        let is_disowned = Token(entry.user.get()) == Token::NOBODY;
        let released =
            self.cache.unback(block.clone()) && (is_disowned || self.cache.is_hole(block.start));
        if released {
            self.set_backed(entry, false);
            self.free(slot, entry);
        }
        released
    }

    /// Frees all that dead processes hold, without waiting for the hand to come by.
    pub fn reap(&mut self) {
        self.mending(|locked| {
            for pending in locked.cache.pending() {
                if let Some(slot) = pending.slot.get()
                    && matches!(
                        locked.cache.slot(slot)?.state().phase(),
                        Phase::Filling | Phase::Doomed
                    )
                {
                    locked.settle(slot, pending.version.get())?;
                }
            }
            locked.reap_intents(|_| true)
        });
        self.reap_processes();
    }
}

impl Pending {
    pub(crate) fn set(&self, slot: u32, state: State) {
        self.version.set(state.version());
        self.slot.set(Some(slot));
    }
}
