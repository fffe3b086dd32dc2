//! The segment's one lock. Waiting for it is bounded, and it is taken only from the dead.

use std::ops::Range;
use std::slice;
use std::time::Duration;

use crossbeam::utils::Backoff;
use pcc_system::clock::{MILLISECOND, monotonic_ns, timespec};
use rustix::thread::futex;

use crate::shared_memory::layout::Region;
use crate::shared_memory::liveness::Token;
use crate::shared_memory::mapping::{LedgerArea, Segment};

const WAITERS: u32 = !Token::MASK;
/// Long enough for a holder that lost its processor to get it back.
const PATIENCE: i64 = 50 * MILLISECOND;
/// How often a waiter asks whether the holder has died.
const NAP: Duration = Duration::from_millis(2);

/// The lock, held. The caller keeps signal handlers from running meanwhile.
pub(crate) struct Held<'a> {
    segment: &'a Segment,
    /// The last answer of `is_gone`: a dead process leaves many slots in a row.
    verdict: (Token, bool),
}

impl<'a> Held<'a> {
    pub(crate) fn try_take(segment: &'a Segment) -> Option<Self> {
        let holder = &segment.header().lock.holder;
        (!segment.has_let_go() && holder.get() == 0 && holder.replace(0, segment.token().0))
            .then(|| Self::enter(segment))
    }

    /// `None` if the holder is stopped or very slow. Do without the cache then.
    pub(crate) fn take(segment: &'a Segment) -> Option<Self> {
        #[cfg(test)]
        if let Some(held) = crate::interleaving::lock(|| Self::try_take(segment)) {
            return held;
        }
        // Holds last microseconds, less than a sleep would.
        let backoff = Backoff::new();
        for _ in 0..16 {
            if let Some(held) = Self::try_take(segment) {
                return Some(held);
            }
            backoff.spin();
        }
        Self::wait(segment)
    }

    #[cold]
    fn wait(segment: &'a Segment) -> Option<Self> {
        let words = &segment.header().lock;
        let deadline = monotonic_ns() + PATIENCE;
        let mut suspect = false;
        while !segment.has_let_go() {
            let (seen, turn) = (words.holder.get(), words.turn.get());
            let known_stuck = words.stuck_turn.get() == turn.wrapping_add(1);
            let is_dead =
                seen != 0 && (suspect || known_stuck) && segment.is_gone(Token(seen & Token::MASK));
            // The holder may have released the lock and exited since we looked.
            if is_dead && words.holder.get() == seen {
                segment.ask_for_wipe();
            }
            if seen == 0 || is_dead {
                if words.holder.replace(seen, segment.token().0 | WAITERS) {
                    return Some(Self::enter(segment));
                }
            } else if known_stuck {
                return None;
            } else if words.holder.replace(seen, seen | WAITERS) {
                let _ = futex::wait(
                    &words.holder.0,
                    futex::Flags::empty(),
                    seen | WAITERS,
                    Some(&timespec(NAP)),
                );
                suspect = words.turn.get() == turn;
            }
            if monotonic_ns() > deadline {
                // Spare the others the wait, until this hold ends.
                words.stuck_turn.set(turn.wrapping_add(1));
                break;
            }
        }
        None
    }

    fn enter(segment: &'a Segment) -> Self {
        segment.header().lock.turn.add(1);
        Self {
            segment,
            verdict: (Token::NOBODY, true),
        }
    }

    #[inline]
    pub(crate) fn segment(&self) -> &'a Segment {
        self.segment
    }

    pub(crate) fn is_gone(&mut self, token: Token) -> bool {
        if self.verdict.0 != token {
            self.verdict = (token, self.segment.is_gone(token));
        }
        self.verdict.1
    }

    /// # Safety
    /// The region must be one of this segment's regions of plain bytes, and not be lent already.
    unsafe fn lend<'b>(&self, region: Region, most: usize) -> &'b mut [u8] {
        // SAFETY: the region is within the mapping, and only the holder of the lock touches it.
        unsafe {
            slice::from_raw_parts_mut(self.segment.address(region.start), region.count.min(most))
        }
    }

    /// The policy's tables, and its records of the first `slots` slots.
    pub(crate) fn policy_memory(&mut self, slots: u32) -> (&mut [u8], &mut [u8]) {
        let geometry = self.segment.geometry();
        let record_bytes = slots as usize * geometry.config.record_bytes();
        // SAFETY: the regions are disjoint, and `self` stays borrowed while they are lent.
        unsafe {
            (
                self.lend(geometry.regions.policy_tables, usize::MAX),
                self.lend(geometry.regions.policy_records, record_bytes),
            )
        }
    }

    /// Lends a ledger's bytes, with a way to put memory behind them. With `fixed_bytes` it is emptied
    /// first, and that many get memory.
    pub(crate) fn with_ledger_memory<T>(
        &mut self,
        bytes: &Range<u64>,
        fixed_bytes: Option<usize>,
        step: impl FnOnce(&mut [u8], &dyn Fn(Range<usize>) -> bool) -> T,
    ) -> Option<T> {
        let (area, home) = self.segment.ledger_area();
        let address = area.map(home, bytes)?;
        let back = |range| area.back(home, range);
        if self.segment.has_let_go() {
            area.let_go();
            return None;
        } else if fixed_bytes.is_some_and(|fixed| !(area.clear(home) && back(0..fixed))) {
            return None;
        }
        // SAFETY: the mapping is that long and stays, and only the holder of the lock touches it.
        let memory =
            unsafe { slice::from_raw_parts_mut(address, (bytes.end - bytes.start) as usize) };
        Some(step(memory, &back))
    }

    /// Lends another job's ledger as it is, through a mapping that ends with the call.
    pub(crate) fn visit_ledger_memory<T>(
        &mut self,
        bytes: &Range<u64>,
        step: impl FnOnce(&mut [u8], &dyn Fn(Range<usize>) -> bool) -> T,
    ) -> Option<T> {
        let (area, home) = (LedgerArea::default(), self.segment.ledger_area().1?);
        let address = area.map(Some(home), bytes)?;
        // SAFETY: the mapping is that long and outlives `step`, and only the holder of the lock touches it.
        let memory =
            unsafe { slice::from_raw_parts_mut(address, (bytes.end - bytes.start) as usize) };
        Some(step(memory, &|range| area.back(Some(home), range)))
    }

    /// Some bytes of a stale slot's block, which only the holder of the lock writes.
    pub(crate) fn stale_bytes(&mut self, slot: u32, within: Range<usize>) -> Option<&mut [u8]> {
        let block = self.segment.reach_block(slot)?;
        // SAFETY: a whole block is mapped there, and a reader discards what it copies meanwhile.
        unsafe { slice::from_raw_parts_mut(block, self.segment.block_size()) }.get_mut(within)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let words = &self.segment.header().lock;
        words.turn.add(1);
        if words.holder.update(|_| 0) & WAITERS != 0 {
            let _ = futex::wake(&words.holder.0, futex::Flags::empty(), 1);
        }
    }
}

/// True only if `look` said so while nobody held the lock.
pub(crate) fn holds_undisturbed(segment: &Segment, look: impl FnOnce() -> bool) -> bool {
    let words = &segment.header().lock;
    let turn = words.turn.get();
    words.holder.get() == 0 && look() && words.turn.get() == turn
}
