//! Copying blocks out without the lock, and telling the policy later.
#![allow(unsafe_code)]

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

use pcc_policy::{BlockNo, Class, FileId, Reference, Signature, Slot};

use crate::counters::Counters;
use crate::files::FileHandle;
use crate::lock::Locked;
use crate::mapping::Cache;
use crate::roster::Member;
use crate::slots::{Phase, SLOT_CHUNK, State};
use crate::word::step;

/// Enough to walk the page tables and set the processor's own prefetcher going.
const PREFETCH_LINES: usize = 8;
/// The most blocks in one copy.
pub const MAX_COPY: usize = 16;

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

impl Cache {
    /// The slot, if it holds the block.
    #[inline]
    fn holding(&self, slot: u32, file: FileHandle, block: u32) -> Option<Hit> {
        let entry = self.slot(slot).ok()?;
        let state = entry.state();
        // The key counts only if it was read after the version.
        let holds_block = entry.block.get() == block && entry.file.get() == file.position;
        (state.phase() == Phase::Valid && holds_block).then_some(Hit { slot, state })
    }

    /// Hands `copy` the address and length of a start of `bytes`, which count from the start of
    /// `block`: as many blocks as lie side by side, since one long copy is faster than several.
    /// Whatever it copied is right if this returns hits, one for each block, and garbage otherwise:
    /// a slot may have been reused meanwhile.
    #[inline]
    pub fn read_blocks<'a>(
        &self,
        file: FileHandle,
        block: u32,
        guess: Guess,
        bytes: Range<usize>,
        hits: &'a mut [Hit; MAX_COPY],
        copy: impl FnOnce(*const u8, usize),
    ) -> Option<&'a [Hit]> {
        let found = || self.holding(self.find(file.position, block).ok()??.0, file, block);
        let guessed = guess.0.and_then(|slot| self.holding(slot, file, block));
        hits[0] = guessed.or_else(found)?;
        if bytes.start >= self.block_size() || self.entry_of(file).is_none() {
            return None;
        }
        let (first, mut count) = (hits[0].slot, 1);
        // The next chunk of slots may have no memory behind its entries.
        while count < MAX_COPY
            && count * self.block_size() < bytes.end
            && !(first + count as u32).is_multiple_of(SLOT_CHUNK)
            && let Some(hit) =
                self.holding(first + count as u32, file, block.wrapping_add(count as u32))
        {
            hits[count] = hit;
            count += 1;
        }
        let (hits, blocks) = (&mut hits[..count], self.block_range(first, count as u32));
        step();
        copy(
            self.address(blocks.start + bytes.start),
            bytes.end.min(blocks.len()).saturating_sub(bytes.start),
        );
        fence(Ordering::Acquire);
        let is_intact = |hit: &Hit| {
            self.slot(hit.slot)
                .is_ok_and(|entry| entry.state().version() == hit.state.version())
        };
        if !hits.iter().all(is_intact)
            || self.entry_of(file).is_none()
            || self.awaits_wipe()
            || self.is_retired()
            || self.has_let_go()
        {
            return None;
        }
        // Of several readers, one gets the first use.
        for hit in hits.iter_mut().filter(|hit| hit.is_first_use()) {
            let used = hit.state.with(State::UNUSED, false);
            if !self.slot(hit.slot).ok()?.state.replace(hit.state.0, used.0) {
                hit.state = used;
            }
        }
        Some(hits)
    }

    /// Starts fetching a block from main memory, for a `read_blocks` that is soon to come.
    #[inline]
    pub fn prefetch(&self, file: FileHandle, byte: u64) -> Guess {
        let block = (byte >> self.block_size().trailing_zeros()) as u32;
        let Ok(Some((slot, _))) = self.find(file.position, block) else {
            return Guess::default();
        };
        let within = byte as usize & (self.block_size() - 1);
        let start = self.address(self.block_range(slot, 1).start + within);
        for line in 0..PREFETCH_LINES {
            // SAFETY: a prefetch cannot fault.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(line * 64).cast()) };
        }
        Guess(Some(slot))
    }

    /// Whether the block could be read now.
    pub fn is_ready(&self, file: FileHandle, block: u32) -> bool {
        let is_valid = matches!(self.find(file.position, block), Ok(Some((_, entry))) if entry.state().phase() == Phase::Valid);
        is_valid && self.entry_of(file).is_some() && !self.awaits_wipe()
    }

    /// Whether the block is there, or on its way.
    pub fn holds(&self, file: FileHandle, block: u32) -> bool {
        self.entry_of(file).is_some() && matches!(self.find(file.position, block), Ok(Some(_)))
    }
}

impl Locked<'_> {
    /// Gives a batch of references to the policy, and counts their classes.
    pub fn apply(&mut self, member: &Member, uses: &[Use], counters: &mut Counters) {
        let cache = self.cache;
        let mut applied = 0;
        self.mending(|locked| {
            let mut policy = locked.policy()?;
            for used in uses {
                let entry = cache.slot(used.hit.slot)?;
                // A block that has gone since has nothing left to be placed.
                if entry.state().version() == used.hit.state.version() {
                    let reference = Reference {
                        file: used.file,
                        block: BlockNo(used.block.into()),
                        signature: used.signature,
                        process: member.process,
                    };
                    let class = policy.reference(Slot(used.hit.slot), &reference)?;
                    let user = member.last_user(class);
                    // Writing the same again would take the cache line from other readers.
                    if entry.user.get() != user {
                        entry.user.set(user);
                    }
                    counters[class] += 1;
                    applied += 1;
                }
            }
            Ok(())
        });
        counters[Class::Other] += uses.len() as u64 - applied;
    }
}
