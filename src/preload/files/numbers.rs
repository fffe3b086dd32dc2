//! What the hooks tell all threads of a descriptor's number.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Numbers share a generation modulo this, so any limit on descriptors is fine.
const GENERATIONS: usize = 1024;
const LATEST_OPENINGS: usize = 64;

static GENERATION: [AtomicU32; GENERATIONS] = [const { AtomicU32::new(0) }; GENERATIONS];
/// The tickets of descriptors that were opened just for reading, and have not been used yet.
static UNUSED: [AtomicU64; LATEST_OPENINGS] = [const { AtomicU64::new(0) }; LATEST_OPENINGS];

/// The number may name another file now, or the same one with other flags.
#[inline]
pub fn renumbered(number: i32) {
    GENERATION[number as usize % GENERATIONS].fetch_add(1, SeqCst);
}

pub fn renumbered_from(first: u32, last: u32) {
    (first..=last)
        .take(GENERATIONS)
        .for_each(|number| renumbered(number as i32));
}

#[inline]
pub(super) fn generation_of(number: i32) -> u32 {
    GENERATION[number as usize % GENERATIONS].load(Acquire)
}

/// Names a number until a hook sees it change. It is zero for no valid number.
#[inline]
pub fn ticket(number: i32) -> u64 {
    u64::from(!number as u32) << 32 | u64::from(generation_of(number))
}

/// Call after `renumbered`.
#[inline]
pub fn opened_for_reading(number: i32) {
    UNUSED[number as usize % LATEST_OPENINGS].store(ticket(number), Relaxed);
}

/// Whether the number is probably at the start of a file that was opened just for reading. It is said
/// once, and may be wrong: a `vfork` child's openings look like its parent's.
#[inline]
pub fn take_unused(number: i32) -> bool {
    let entry = &UNUSED[number as usize % LATEST_OPENINGS];
    let is_unused = entry.load(Relaxed) == ticket(number);
    if is_unused {
        entry.store(0, Relaxed);
    }
    is_unused
}
