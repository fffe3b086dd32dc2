//! The segment's one lock. Waiting for it is bounded, and it is taken only from the dead.

use std::time::Duration;

use crossbeam::utils::Backoff;
use pcc_policy::Damaged;
use pcc_system::clock::{MILLISECOND, monotonic_ns, timespec};
use rustix::thread::futex;

use crate::layout::Guarded;
use crate::mapping::Cache;
use crate::presence::Token;

const WAITERS: u32 = !Token::MASK;
/// Long enough for a holder that lost its processor to get it back.
const PATIENCE: i64 = 50 * MILLISECOND;
/// How often a waiter asks whether the holder has died.
const NAP: Duration = Duration::from_millis(2);

/// The lock, held. The caller keeps signal handlers from running meanwhile.
pub struct Locked<'a> {
    pub(crate) cache: &'a Cache,
    pub(crate) guarded: &'a Guarded,
    /// A file whose entry stays even if it loses its last block.
    pub(crate) kept_file: Option<u32>,
    /// The last answer of `is_gone`: a dead process leaves many slots in a row.
    verdict: (Token, bool),
}

impl Cache {
    pub fn try_lock(&self) -> Option<Locked<'_>> {
        let holder = &self.header().lock.holder;
        (!self.has_let_go() && holder.get() == 0 && holder.replace(0, self.token.0))
            .then(|| self.enter())
    }

    /// `None` if the holder is stopped or very slow. Do without the cache then.
    pub fn lock(&self) -> Option<Locked<'_>> {
        #[cfg(test)]
        if let Some(locked) = crate::tests::model::lock(self) {
            return locked;
        }
        // Holds last microseconds, less than a sleep would.
        let backoff = Backoff::new();
        for _ in 0..16 {
            if let Some(locked) = self.try_lock() {
                return Some(locked);
            }
            backoff.spin();
        }
        self.wait_for_lock()
    }

    #[cold]
    fn wait_for_lock(&self) -> Option<Locked<'_>> {
        let words = &self.header().lock;
        let deadline = monotonic_ns() + PATIENCE;
        let mut suspect = false;
        while !self.has_let_go() {
            let (seen, turn) = (words.holder.get(), words.turn.get());
            let known_stuck = words.stuck_turn.get() == turn.wrapping_add(1);
            let is_dead =
                seen != 0 && (suspect || known_stuck) && self.is_gone(Token(seen & Token::MASK));
            // The holder may have released the lock and exited since we looked.
            if is_dead && words.holder.get() == seen {
                self.ask_for_wipe();
            }
            if seen == 0 || is_dead {
                if words.holder.replace(seen, self.token.0 | WAITERS) {
                    return Some(self.enter());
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

    fn enter(&self) -> Locked<'_> {
        self.header().lock.turn.add(1);
        let mut locked = Locked {
            cache: self,
            guarded: &self.header().guarded,
            kept_file: None,
            verdict: (Token::NOBODY, true),
        };
        if self.awaits_wipe() {
            locked.wipe();
        }
        locked
    }
}

impl Locked<'_> {
    /// Runs a step, and mends any damage that it finds by forgetting everything.
    pub(crate) fn mending<T>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<T, Damaged>,
    ) -> Option<T> {
        let result = step(self);
        if result.is_err() {
            self.cache.ask_for_wipe();
            self.wipe();
        }
        result.ok()
    }

    pub(crate) fn is_gone(&mut self, token: Token) -> bool {
        if self.verdict.0 != token {
            self.verdict = (token, self.cache.is_gone(token));
        }
        self.verdict.1
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let words = &self.cache.header().lock;
        words.turn.add(1);
        if words.holder.update(|_| 0) & WAITERS != 0 {
            let _ = futex::wake(&words.holder.0, futex::Flags::empty(), 1);
        }
    }
}
