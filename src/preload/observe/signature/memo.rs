//! Walks already made, kept as a decision tree.
//!
//! A walk depends only on its inputs: three registers and the stack words that it reads. Two
//! walks that agree so far read the same word next. So a stack is recognised by comparing words
//! at known places, and unlike in a walk no load has to wait for the one before it.
//!
//! ```text
//! roots[hash] -> sp ip word word word END(signature)     a match moves right,
//!                           |                            a mismatch follows `otherwise`
//!                           word word END(signature)
//! ```

use super::memory::load;
use super::{Caller, MAX_DEPTH};

const ROOTS: usize = 128;
const NODES: usize = 2048;
/// `sp`, `ip`, the end, and for each frame a return address and a frame pointer.
const LONGEST_PATH: usize = 3 + 2 * MAX_DEPTH;
/// Node 0 is never used.
const NONE: u16 = 0;

/// A register, or a stack word by its distance from `sp`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Input(u32);

impl Input {
    const END: Self = Self(u32::MAX);
    const SP: Self = Self(u32::MAX - 1);
    const IP: Self = Self(u32::MAX - 2);
    pub const BP: Self = Self(u32::MAX - 3);

    /// `offset` is small, since a walk's span is limited.
    pub fn word(offset: usize) -> Self {
        Self(offset as u32)
    }

    fn is_word(self) -> bool {
        self.0 < Self::BP.0
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Node {
    value: usize,
    input: Input,
    otherwise: u16,
}

/// Where a stack left the tree: at this node (`NONE` for the root), after so many matches.
pub struct Fork {
    node: usize,
    matched: usize,
}

#[repr(C)]
pub struct Memo {
    last_used: usize,
    roots: [u16; ROOTS],
    nodes: [Node; NODES],
}

fn root_of(caller: &Caller) -> usize {
    (caller.ip ^ caller.sp).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - ROOTS.ilog2())
}

impl Memo {
    pub fn clear(&mut self) {
        if self.last_used != 0 {
            self.last_used = 0;
            self.roots.fill(NONE);
        }
    }

    /// Starts afresh unless the longest walk still fits.
    pub fn make_room(&mut self) {
        if self.last_used + LONGEST_PATH >= NODES {
            self.clear();
        }
    }

    /// The signature of the stack at `caller`, if it was recorded.
    ///
    /// # Safety
    /// Every word that the recorded walks from `caller.sp` read must still be readable.
    #[inline(always)]
    pub unsafe fn replay(&self, caller: &Caller) -> Result<u64, Fork> {
        let mut at = usize::from(self.roots[root_of(caller)]);
        let mut matched = 0;
        if at == usize::from(NONE) {
            return Err(Fork { node: at, matched });
        }
        loop {
            let node = &self.nodes[at % NODES];
            let actual = if node.input.is_word() {
                // SAFETY: every path begins by matching `sp`, so a recorded walk read this word.
                unsafe { load(caller.sp + node.input.0 as usize) }
            } else if node.input == Input::END {
                return Ok(node.value as u64);
            } else if node.input == Input::SP {
                caller.sp
            } else if node.input == Input::IP {
                caller.ip
            } else {
                caller.bp
            };
            if actual == node.value {
                at += 1;
                matched += 1;
            } else if node.otherwise == NONE {
                return Err(Fork { node: at, matched });
            } else {
                at = node.otherwise.into();
            }
        }
    }

    /// Begins a branch at `fork`. Call `make_room` before the replay that gave it.
    pub fn record(&mut self, caller: &Caller, fork: Fork) -> Recorder<'_> {
        let mut recorder = Recorder {
            root: root_of(caller),
            fork,
            seen: 0,
            memo: self,
        };
        recorder.note(Input::SP, caller.sp);
        recorder.note(Input::IP, caller.ip);
        recorder
    }
}

/// Writes the part of a walk that the tree lacks into the unused nodes.
pub struct Recorder<'a> {
    memo: &'a mut Memo,
    root: usize,
    fork: Fork,
    seen: usize,
}

impl Recorder<'_> {
    #[inline(always)]
    pub fn note(&mut self, input: Input, value: usize) {
        if let Some(step) = self.seen.checked_sub(self.fork.matched) {
            self.memo.nodes[(self.memo.last_used + 1 + step) % NODES] = Node {
                value,
                input,
                otherwise: NONE,
            };
        }
        self.seen += 1;
    }

    pub fn finish(mut self, signature: u64) {
        self.note(Input::END, signature as usize);
        // The walk is shorter than the match only if a module came or went in between.
        let added = self.seen.saturating_sub(self.fork.matched);
        if added == 0 {
            return self.memo.clear();
        }
        let first = (self.memo.last_used + 1) as u16;
        self.memo.last_used += added;
        if self.fork.node == usize::from(NONE) {
            self.memo.roots[self.root % ROOTS] = first;
        } else {
            self.memo.nodes[self.fork.node % NODES].otherwise = first;
        }
    }
}
