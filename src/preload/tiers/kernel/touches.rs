//! Touches wait in the thread, and reach the ledger many to a lock.
//!
//! A stream's latest pages wait longer, until it has left their extent. A loop gives up its newest
//! extent first, and that must not be the one that it is in the middle of.

use pcc_ledger::{FileName, Touch};

use crate::files::streams::STREAMS;

const CAPACITY: usize = 64;

/// All zeroes is none.
#[repr(C)]
pub struct Touches {
    length: usize,
    /// Each stream's latest pages, and the first page of those that it has not finished.
    open: [(Touch, u32); STREAMS],
    closed: [Touch; CAPACITY],
}

impl Touches {
    pub fn clear(&mut self) {
        self.length = 0;
        self.open = Default::default();
    }

    /// Whether what one more read adds, and the streams' pages after it, may not fit.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.length + STREAMS + 4 > CAPACITY
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0 && self.open.iter().all(|(open, _)| open.first == open.end)
    }

    #[inline]
    pub fn push(&mut self, touch: Touch) {
        if let Some(place) = self.closed.get_mut(self.length) {
            *place = touch;
            self.length += 1;
        }
    }

    /// Adds a use to a stream's pages, and returns how many of those wait now.
    #[inline]
    pub fn extend(&mut self, stream: usize, used: Touch, unfinished: u32) -> u32 {
        let (open, _) = self.open[stream];
        let continues = (open.file, open.signature) == (used.file, used.signature)
            && (open.first..=open.end).contains(&used.first);
        let joined = match continues {
            true => Touch {
                end: open.end.max(used.end),
                ..open
            },
            false => {
                self.close(stream, open.end);
                used
            }
        };
        self.open[stream] = (joined, unfinished);
        joined.end - joined.first
    }

    #[inline]
    fn close(&mut self, stream: usize, until: u32) {
        let open = &mut self.open[stream].0;
        let closed = Touch {
            end: until.clamp(open.first, open.end),
            ..*open
        };
        open.first = closed.end;
        if closed.first < closed.end {
            self.push(closed);
        }
    }

    /// Stops waiting for the streams of the files that `is_done` names.
    pub fn close_files(&mut self, is_done: impl Fn(FileName) -> bool) {
        for stream in 0..STREAMS {
            if is_done(self.open[stream].0.file) {
                self.close(stream, u32::MAX);
            }
        }
    }

    /// Stops waiting for the extents that the streams have left.
    pub fn close_extents(&mut self, extent_shift: u32) {
        for stream in 0..STREAMS {
            self.close(stream, self.open[stream].1 >> extent_shift << extent_shift);
        }
    }

    pub fn take(&mut self) -> &[Touch] {
        &self.closed[..std::mem::take(&mut self.length).min(CAPACITY)]
    }
}
