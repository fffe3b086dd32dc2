//! Copying a block out without the lock, and telling the policy later.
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
use crate::slots::{Phase, State};
use crate::word::step;

/// Enough to walk the page tables and set the processor's own prefetcher going.
const PREFETCH_LINES: usize = 8;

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
    /// Hands `copy` the address and length of `part` of a block. Whatever it copied is right if this
    /// returns a hit, and garbage otherwise: the slot may have been reused meanwhile.
    #[inline]
    pub fn read_block(
        &self,
        file: FileHandle,
        block: u32,
        guess: Guess,
        part: Range<usize>,
        copy: impl FnOnce(*const u8, usize),
    ) -> Option<Hit> {
        let holding = |slot: u32| {
            let entry = self.slot(slot).ok()?;
            let state = entry.state();
            // The key counts only if it was read after the version.
            let holds_block = entry.block.get() == block && entry.file.get() == file.position;
            (state.phase() == Phase::Valid && holds_block).then_some((slot, entry, state))
        };
        let found = || holding(self.find(file.position, block).ok()??.0);
        let (slot, entry, mut state) = guess.0.and_then(holding).or_else(found)?;
        if part.end > self.block_size() || self.entry_of(file).is_none() {
            return None;
        }
        step();
        copy(
            self.address(self.block_range(slot, 1).start + part.start),
            part.len(),
        );
        fence(Ordering::Acquire);
        if entry.state().version() != state.version()
            || self.entry_of(file).is_none()
            || self.awaits_wipe()
            || self.has_let_go()
        {
            return None;
        }
        if state.has(State::UNUSED)
            && !entry
                .state
                .replace(state.0, state.with(State::UNUSED, false).0)
        {
            state = state.with(State::UNUSED, false);
        }
        Some(Hit { slot, state })
    }

    /// Starts fetching a block from main memory, for a `read_block` that is soon to come.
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
