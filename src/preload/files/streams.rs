//! Finding the sequential streams among a thread's reads, and sizing their read-ahead.
//!
//! Streams are matched by position and not by descriptor: a database scans one table and probes
//! another through the same one.

use std::ops::Range;

use pcc_policy::{FileId, Signature};

use crate::files::descriptor::Advice;

pub const STREAMS: usize = 8;
/// A scan may step over this many blocks: a join probes only some leaves of a B-tree, in order.
const MAX_GAP: u32 = 32;
/// The same for a stream that is no longer than this.
const FIRST_GAP: u32 = 8;
/// Reading ahead pays while a stream steps over no more than this many blocks for each that it misses.
const SKIPS_PER_MISS: i32 = 3;
const MIN_CREDIT: i32 = -16;
const MAX_CREDIT: i32 = 128;
/// A stream with gaps is believed after this many reads.
const MIN_SPARSE_READS: u32 = 6;
/// A parallel scan's other workers have read the gaps this far behind.
const SWEEP_DISTANCE: u32 = 64;
/// A run of this many blocks is a scan, and keeps its signature through this many stray reads.
const MIN_SCAN: u32 = 32;
const MAX_STRAYS: u32 = 2;

#[derive(Clone, Copy, Default)]
pub struct Stream {
    file: FileId,
    /// The block after the last one read.
    next: u32,
    /// Blocks read in order before the current read.
    run: u32,
    request: u32,
    began_at_start: bool,
    /// What its misses have earned, less the blocks that it has stepped over.
    credit: i32,
    /// The blocks around the gaps that have not been swept yet.
    gaps: (u32, u32),
    last_used: u32,
    /// Blocks before this one have been asked for. Zero until the stream misses.
    pub asked_until: u32,
    /// The reader's position when a block was last found absent.
    pub last_miss: u32,
    signature: Signature,
    /// Reads in a row that came from other call sites than that one.
    strays: u32,
}

#[derive(Default)]
pub struct Streams {
    clock: u32,
    current: usize,
    all: [Stream; STREAMS],
}

impl Stream {
    #[inline]
    fn continues(&self, file: FileId, first: u32) -> bool {
        let gap = if self.run > FIRST_GAP {
            MAX_GAP
        } else {
            FIRST_GAP
        };
        self.file == file && first.wrapping_sub(self.next).wrapping_add(1) <= gap + 1
    }

    /// How many blocks past the current read are worth having. It grows with the evidence, so that
    /// what is wasted at a stream's end stays in proportion to what was used.
    #[inline]
    pub fn lead(&self, advice: Advice) -> u32 {
        match advice {
            Advice::Random => 0,
            _ if self.credit < 0 => 0,
            _ if self.gaps.1 != 0 && self.run < MIN_SPARSE_READS * self.request => 0,
            Advice::Sequential => self
                .run
                .saturating_add(self.request)
                .saturating_mul(4)
                .max(32),
            // Most files that are read from the start are read to the end.
            Advice::Normal if self.began_at_start => {
                self.run.saturating_add(self.request).saturating_mul(3)
            }
            Advice::Normal if self.run < 2 * self.request => 0,
            Advice::Normal => self.run,
        }
    }

    #[inline]
    pub fn note_misses(&mut self, blocks: u32) {
        let earned = blocks.min(MAX_CREDIT as u32) as i32 * SKIPS_PER_MISS;
        self.credit = (self.credit + earned).min(MAX_CREDIT);
    }

    /// Blocks well behind the reader, of which some were stepped over. Each is returned once.
    pub fn sweep(&mut self) -> Range<u32> {
        let (start, end) = self.gaps;
        self.gaps.0 = end.min(self.next.saturating_sub(SWEEP_DISTANCE)).max(start);
        start.max(self.gaps.0.saturating_sub(1024))..self.gaps.0
    }

    #[cold]
    fn step_over(&mut self, gap: Range<u32>) {
        self.credit = (self.credit - gap.len() as i32).max(MIN_CREDIT);
        let is_swept = self.gaps.0 == self.gaps.1;
        self.gaps = (if is_swept { gap.start } else { self.gaps.0 }, gap.end);
    }

    /// The signature that the current read counts under. A parser refills its buffer from whichever
    /// function ran out, and evicting those odd blocks apart would leave holes of one request each.
    #[inline]
    pub fn attribute(&mut self, signature: Signature) -> Signature {
        self.strays += 1;
        let is_first = self.signature == Signature::default();
        if is_first
            || signature == self.signature
            || self.run < MIN_SCAN
            || self.strays > MAX_STRAYS
        {
            (self.signature, self.strays) = (signature, 0);
        }
        self.signature
    }

    /// The signature that `attribute` gave last, if the stream has come up to `end` of this file.
    pub fn signature_at(&self, file: FileId, end: u32) -> Option<Signature> {
        ((self.file, self.next) == (file, end) && self.strays > 0).then_some(self.signature)
    }

    /// Whether the blocks ahead are as good as sure to be read.
    #[inline]
    pub fn is_dense(&self) -> bool {
        (self.began_at_start || self.run >= MIN_SCAN) && self.gaps.1 == 0
    }

    /// The blocks read in order before the current read.
    #[inline]
    pub fn length(&self) -> u32 {
        self.run
    }

    /// Whether the current read is the first of its stream.
    #[inline]
    pub fn is_new(&self) -> bool {
        self.run == 0
    }

    /// The block after the current read.
    #[inline]
    pub fn next(&self) -> u32 {
        self.next
    }
}

impl Streams {
    /// Makes the stream that a read belongs to the current one.
    #[inline]
    pub fn follow(&mut self, file: FileId, blocks: Range<u32>) {
        self.clock = self.clock.wrapping_add(1);
        if !self.current().continues(file, blocks.start) {
            self.switch(file, blocks.start);
        }
        let clock = self.clock;
        let stream = self.current();
        if blocks.start > stream.next {
            stream.step_over(stream.next..blocks.start);
        }
        if blocks.end > stream.next {
            stream.run = stream.run.saturating_add(stream.request);
            stream.request = blocks.end - blocks.start.max(stream.next);
            stream.next = blocks.end;
        }
        stream.last_used = clock;
    }

    fn switch(&mut self, file: FileId, first: u32) {
        self.current = self
            .all
            .iter()
            .position(|stream| stream.continues(file, first))
            .unwrap_or_else(|| {
                // A long stream outlasts the random reads between its own.
                let staleness = |stream: &Stream| {
                    i64::from(self.clock.wrapping_sub(stream.last_used))
                        - i64::from(stream.run.min(256) * 16)
                };
                let stalest = (0..STREAMS)
                    .max_by_key(|&place| staleness(&self.all[place]))
                    .unwrap_or(0);
                self.all[stalest] = Stream {
                    file,
                    next: first,
                    began_at_start: first == 0,
                    ..Stream::default()
                };
                stalest
            });
    }

    /// Tells the current stream from the others, until it is replaced.
    #[inline]
    pub fn place(&self) -> usize {
        self.current % STREAMS
    }

    #[inline]
    pub fn current(&mut self) -> &mut Stream {
        &mut self.all[self.current % STREAMS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lead_after(streams: &mut Streams, block: u32) -> u32 {
        streams.follow(FileId(1), block..block + 1);
        streams.current().lead(Advice::Normal)
    }

    #[test]
    fn scattered_reads_get_no_read_ahead_and_do_not_hide_a_scan_between_them() {
        let mut streams = Streams::default();
        for step in 0..100 {
            assert_eq!(
                lead_after(&mut streams, 500 + step),
                if step < 2 { 0 } else { step }
            );
            for probe in 0..5 {
                assert_eq!(
                    lead_after(&mut streams, 10_000 + (step * 5 + probe) * 37),
                    0
                );
            }
        }
    }

    /// The leads of a reader that misses at every `step`th block.
    fn leads_of_sparse_scan(streams: &mut Streams, step: usize) -> Vec<u32> {
        let read = |block| {
            let lead = lead_after(streams, block);
            streams.current().note_misses(1);
            lead
        };
        (1000..).step_by(step).take(100).map(read).collect()
    }

    #[test]
    fn a_scan_with_gaps_gets_read_ahead_while_enough_of_it_is_used() {
        let dense = leads_of_sparse_scan(&mut Streams::default(), 3);
        assert_eq!(dense, [vec![0; 6], (6..100).collect()].concat());
        assert_eq!(leads_of_sparse_scan(&mut Streams::default(), 6), [0; 100]);
    }

    #[test]
    fn gaps_are_swept_once_and_only_well_behind_the_reader() {
        let mut streams = Streams::default();
        leads_of_sparse_scan(&mut streams, 1);
        assert!(streams.current().sweep().is_empty());
        let mut streams = Streams::default();
        leads_of_sparse_scan(&mut streams, 3);
        assert_eq!(streams.current().sweep(), 1001..1298 - SWEEP_DISTANCE);
        assert!(streams.current().sweep().is_empty());
    }

    #[test]
    fn a_scan_keeps_its_signature_through_stray_reads_but_not_through_a_change() {
        let mut streams = Streams::default();
        let sites = [vec![1, 2], vec![1; 40], vec![2, 1, 3, 2, 1, 4, 4, 4, 4]].concat();
        let counted: Vec<_> = (0..)
            .zip(sites)
            .map(|(block, site)| {
                lead_after(&mut streams, block);
                streams.current().attribute(Signature(site)).0
            })
            .collect();
        assert_eq!(counted, [vec![1, 2], vec![1; 47], vec![4, 4]].concat());
    }

    #[test]
    fn small_reads_within_a_block_do_not_lengthen_the_run() {
        let mut streams = Streams::default();
        assert!((0..50).all(|_| lead_after(&mut streams, 0) == 3));
        assert_eq!(lead_after(&mut streams, 1), 6);
    }
}
