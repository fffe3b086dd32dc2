//! Blocks that were nearly evicted, lowest gain first, so that no search is wasted.

use bytemuck::{Pod, Zeroable};

use super::survival::GainRank;
use crate::math::Tick;
use crate::memory::{Carver, Checked};

/// A block as it was when it was looked at. It may have been used or evicted since.
#[repr(C, packed(4))]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Candidate {
    /// Lowest goes first: by gain, and then the newest.
    pub order: u64,
    pub slot: u32,
}

impl Candidate {
    pub const NONE: Candidate = Candidate {
        order: u64::MAX,
        slot: u32::MAX,
    };

    pub fn new(slot: u32, gain: GainRank, last_used: Tick) -> Candidate {
        Candidate {
            order: u64::from(gain) << 32 | u64::from(!last_used.0),
            slot,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    len: u32,
    /// Counts offers to a full list, which take turns at challenging its leaves.
    turn: u32,
}

/// A binary heap whose capacity is a power of two.
pub(super) struct Shortlist<'a> {
    header: &'a mut Header,
    heap: &'a mut [Candidate],
}

impl<'a> Shortlist<'a> {
    pub fn bytes(capacity: usize) -> usize {
        size_of::<Header>() + capacity * size_of::<Candidate>()
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, capacity: usize) -> Checked<Self> {
        Ok(Shortlist {
            header: tables.one()?,
            heap: tables.many(capacity)?,
        })
    }

    #[inline]
    pub fn offer(&mut self, candidate: Candidate) {
        let mut at = self.header.len as usize;
        if at < self.heap.len() {
            self.header.len += 1;
        } else {
            let leaves = self.heap.len() / 2;
            self.header.turn = self.header.turn.wrapping_add(1);
            at = leaves + (self.header.turn as usize & (leaves - 1));
            if self.heap[at].order <= candidate.order {
                return;
            }
        }
        while at > 0 && self.heap[(at - 1) / 2].order > candidate.order {
            self.heap[at] = self.heap[(at - 1) / 2];
            at = (at - 1) / 2;
        }
        self.heap[at] = candidate;
    }

    /// Removes the first candidate if it goes before `rival`, and returns its slot.
    pub fn take_if_before(&mut self, rival: Candidate) -> Option<u32> {
        let (&mut last, heap) = self
            .heap
            .get_mut(..self.header.len as usize)?
            .split_last_mut()?;
        let first = *heap.first().unwrap_or(&last);
        if first.order >= rival.order {
            return None;
        }
        self.header.len -= 1;
        let mut at = 0;
        while 2 * at + 1 < heap.len() {
            let (left, right) = (2 * at + 1, (2 * at + 2).min(heap.len() - 1));
            let child = if heap[right].order < heap[left].order {
                right
            } else {
                left
            };
            if heap[child].order >= last.order {
                break;
            }
            heap[at] = heap[child];
            at = child;
        }
        if let Some(place) = heap.get_mut(at) {
            *place = last;
        }
        Some(first.slot)
    }
}
