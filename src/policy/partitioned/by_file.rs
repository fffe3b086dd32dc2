//! UBM's classification by runs of consecutive blocks (Kim et al., section 3.1).
//!
//! A run that reaches `sequence_length` blocks is a sequence, named by its file and first block.
//! A sequence that starts again is a loop. A file may have many of each at once, so a trace
//! without file numbers works too.

use bytemuck::{Pod, Zeroable};

use super::partitions::Partitions;
use super::queues::Outlook;
use crate::directory::Directory;
use crate::math::{BlockKey, Tick, average, scale};
use crate::memory::{At, Carver, Checked};
use crate::sizing::Sizing;
use crate::units::{BlockNo, Class, Reference};

const MOST_SEQUENCES: usize = 32_768;
const MOST_RUNS: usize = 1024;
const RUN_WAYS: usize = 4;

/// Consecutive references so far, filed under the block that would continue them.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Run {
    next: BlockKey,
    length: u32,
    last_used: Tick,
}

/// The paper's tuple; its file and start are the name in the directory.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Sequence {
    /// Blocks from its start to its end.
    length: u32,
    started: Tick,
    /// Zero until it repeats.
    period: u32,
}

pub(crate) struct FileDetector<'a> {
    directory: Directory<'a>,
    sequences: &'a mut [Sequence],
    runs: &'a mut [[Run; RUN_WAYS]],
    sequence_length: u32,
    first_queue: u32,
}

impl<'a> FileDetector<'a> {
    /// The sequences that fit in `percent` of the budget. Each has a queue.
    pub fn queues(sizing: &Sizing, percent: usize) -> usize {
        let entry_bytes = Directory::ENTRY_BYTES + size_of::<Sequence>() + Partitions::QUEUE_BYTES;
        Directory::capacity(sizing.entries(percent, entry_bytes).min(MOST_SEQUENCES))
    }

    fn run_sets(sizing: &Sizing) -> usize {
        (sizing.entries(4, size_of::<Run>()).min(MOST_RUNS) / RUN_WAYS).max(1)
    }

    pub fn bytes(sizing: &Sizing, queues: usize) -> usize {
        queues * (Directory::ENTRY_BYTES + size_of::<Sequence>())
            + Self::run_sets(sizing) * size_of::<[Run; RUN_WAYS]>()
    }

    /// Its queues are the `queues` from `first_queue` on.
    #[inline]
    pub fn open(
        sizing: &Sizing,
        tables: &mut Carver<'a>,
        first_queue: usize,
        queues: usize,
    ) -> Checked<Self> {
        Ok(FileDetector {
            directory: Directory::open(tables, queues)?,
            sequences: tables.many(queues)?,
            runs: tables.many(Self::run_sets(sizing))?,
            sequence_length: sizing.params.sequence_length.max(1),
            first_queue: first_queue as u32,
        })
    }

    /// The reference's class and, unless that is other, its sequence's queue.
    pub fn classify(
        &mut self,
        reference: &Reference,
        key: BlockKey,
        partitions: &mut Partitions,
    ) -> Checked<(Class, Option<u32>)> {
        let now = partitions.now();
        let length = self.extend_run(reference, key, now)?;
        if length < self.sequence_length {
            return Ok((Class::Other, None));
        }
        let start = BlockNo(reference.block.0.wrapping_sub(u64::from(length) - 1));
        let entry = self
            .directory
            .enter(BlockKey::of(reference.file, start).0.into(), now)?;
        let (sequence, queue) = (
            self.sequences.at_mut(entry.index)?,
            self.first_queue + entry.index,
        );
        if entry.is_new {
            *sequence = Sequence {
                length,
                started: now,
                period: 0,
            };
            partitions.set_outlook(queue, Outlook::SEQUENTIAL)?;
        } else if length == self.sequence_length {
            let time = now.since(sequence.started);
            // The paper gives no weight for the average.
            sequence.period = average(sequence.period, time, 2);
            sequence.started = now;
            let overdue = sequence.period.max(time).saturating_mul(2);
            partitions.set_outlook(
                queue,
                Outlook {
                    period: sequence.period,
                    overdue,
                    longest_pause: overdue,
                },
            )?;
        }
        let repeats = sequence.period != 0 && length <= sequence.length;
        if repeats {
            partitions.note_reuse(sequence.period);
        }
        sequence.length = sequence.length.max(length);
        Ok((
            if repeats {
                Class::Looping
            } else {
                Class::Sequential
            },
            Some(queue),
        ))
    }

    /// Returns the length of the run that ends with this reference.
    fn extend_run(&mut self, reference: &Reference, key: BlockKey, now: Tick) -> Checked<u32> {
        let continued = self
            .runs_before(key)?
            .iter_mut()
            .find(|run| run.next == key);
        let length = continued
            .map_or(0, |run| std::mem::take(run).length)
            .saturating_add(1);
        let next = BlockKey::of(reference.file, BlockNo(reference.block.0.wrapping_add(1)));
        let expendability =
            |run: &&mut Run| (run.next == next, run.length == 0, now.since(run.last_used));
        if let Some(run) = self.runs_before(next)?.iter_mut().max_by_key(expendability) {
            // Reading a run's last block again does not break the run.
            let kept = if run.next == next && length == 1 {
                run.length
            } else {
                length
            };
            *run = Run {
                next,
                length: kept,
                last_used: now,
            };
        }
        Ok(length)
    }

    fn runs_before(&mut self, key: BlockKey) -> Checked<&mut [Run; RUN_WAYS]> {
        self.runs.at_mut(scale(key.0, self.runs.len()))
    }
}
