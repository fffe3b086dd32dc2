//! DEAR's detection: how the blocks' past relates to when they were used next.

use bytemuck::{Pod, Zeroable};

use crate::math::mix;
use crate::units::Class;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pattern {
    Undetected,
    Sequential,
    Looping,
    TemporallyClustered,
    Probabilistic,
}

impl Pattern {
    /// The inverse of `as u32`.
    pub fn from_code(code: u32) -> Pattern {
        match code {
            1 => Pattern::Sequential,
            2 => Pattern::Looping,
            3 => Pattern::TemporallyClustered,
            4 => Pattern::Probabilistic,
            _ => Pattern::Undetected,
        }
    }

    pub fn class(self) -> Class {
        match self {
            Pattern::Sequential => Class::Sequential,
            Pattern::Looping => Class::Looping,
            _ => Class::Other,
        }
    }
}

/// A known block that was used in this period, as seen from the period's start.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Observation {
    pub backward_distance: u32,
    pub frequency: u16,
    pub forward_distance: u16,
}

/// Orders the blocks by each attribute, and compares the sublists' mean forward distances.
pub(super) fn detect(blocks: &mut [Observation], sublists: usize) -> Pattern {
    // The paper asks for no reuse at all; too little to fill the sublists counts as none.
    if blocks.len() < sublists {
        return Pattern::Sequential;
    }
    heapsort(blocks, |block| block.backward_distance.into());
    if is_monotonic(blocks, sublists, |earlier, later| earlier > later) {
        return Pattern::Looping;
    }
    let is_clustered = is_monotonic(blocks, sublists, |earlier, later| earlier < later);
    // Equal frequencies are shuffled, so that their order suggests no trend.
    heapsort(blocks, |block| {
        u64::from(block.frequency) << 32 | mix(block.backward_distance.into()) >> 32
    });
    // Popular blocks are also recent ones, so both rules often hold. The paper gives no order.
    match is_monotonic(blocks, sublists, |earlier, later| earlier > later) {
        true => Pattern::Probabilistic,
        false if is_clustered => Pattern::TemporallyClustered,
        false => Pattern::Undetected,
    }
}

fn is_monotonic(blocks: &[Observation], sublists: usize, in_order: fn(f32, f32) -> bool) -> bool {
    let mean_forward_distance = |sublist: usize| {
        let sublist =
            &blocks[sublist * blocks.len() / sublists..(sublist + 1) * blocks.len() / sublists];
        sublist
            .iter()
            .map(|block| f32::from(block.forward_distance))
            .sum::<f32>()
            / sublist.len() as f32
    };
    (1..sublists).all(|sublist| {
        in_order(
            mean_forward_distance(sublist - 1),
            mean_forward_distance(sublist),
        )
    })
}

/// The standard library's sorts take kilobytes of stack, and this runs on the program's.
fn heapsort(blocks: &mut [Observation], key: impl Fn(&Observation) -> u64) {
    let sift_down = |heap: &mut [Observation], mut at: usize| {
        while 2 * at + 1 < heap.len() {
            let (left, right) = (2 * at + 1, (2 * at + 2).min(heap.len() - 1));
            let child = if key(&heap[right]) > key(&heap[left]) {
                right
            } else {
                left
            };
            if key(&heap[child]) <= key(&heap[at]) {
                break;
            }
            heap.swap(at, child);
            at = child;
        }
    };
    for at in (0..blocks.len() / 2).rev() {
        sift_down(blocks, at);
    }
    for end in (1..blocks.len()).rev() {
        blocks.swap(0, end);
        sift_down(&mut blocks[..end], 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Six blocks in three sublists, as in the paper's example, in the order of their next use.
    fn pattern_of(backward_distances: [u32; 6], frequencies: [u16; 6]) -> Pattern {
        let mut blocks = [0, 1, 2, 3, 4, 5].map(|at| Observation {
            backward_distance: backward_distances[at],
            frequency: frequencies[at],
            forward_distance: [1, 2, 3, 4, 6, 7][at],
        });
        detect(&mut blocks, 3)
    }

    #[test]
    fn frequent_blocks_coming_first_is_probabilistic() {
        assert_eq!(
            pattern_of([15, 12, 25, 4, 20, 9], [6, 5, 4, 3, 2, 1]),
            Pattern::Probabilistic
        );
    }

    #[test]
    fn the_longest_unused_coming_first_is_looping() {
        assert_eq!(pattern_of([9, 8, 7, 6, 5, 4], [2; 6]), Pattern::Looping);
    }

    #[test]
    fn recent_blocks_coming_first_is_temporally_clustered() {
        assert_eq!(
            pattern_of([1, 3, 5, 9, 20, 21], [2; 6]),
            Pattern::TemporallyClustered
        );
    }

    #[test]
    fn no_trend_across_all_sublists_is_undetected() {
        assert_eq!(
            pattern_of([15, 12, 25, 4, 20, 9], [3, 4, 1, 2, 5, 6]),
            Pattern::Undetected
        );
    }

    #[test]
    fn no_block_coming_back_is_sequential() {
        assert_eq!(detect(&mut [], 3), Pattern::Sequential);
    }
}
