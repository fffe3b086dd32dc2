//! Using the page cache as a second tier, once the cache is full and memory is idle beside it.
//! A block goes to one tier or the other: a copy in both would waste the room.

use std::ops::Range;

use pcc_cache::Span;
use pcc_cache::counters::{Buffered, Bypass, Count};
use pcc_policy::Class;
use pcc_system::page_cache;

use super::Filler;
use crate::tiers::segment::source;

impl Filler<'_> {
    pub(super) fn shares_memory(&self) -> bool {
        self.host.settings.spill && self.growth.has_idle_memory() && self.cache.room() <= 0
    }

    /// Whether a request of this many blocks is for the page cache alone.
    pub(super) fn should_spill(&self, blocks: u32, is_scan: bool) -> bool {
        let pressure = self.growth;
        // A loop gains nothing from pages that do not last, but scattered reads do.
        self.shares_memory()
            && !self.cache.has_empty_slots(blocks)
            && (pressure.do_pages_last(self.cache) || !is_scan && pressure.is_page_caches_turn())
    }

    /// Whether the kernel may answer a whole read that is missing `block`. It would fetch from the
    /// disk whatever the cache holds of it.
    pub(super) fn holds_little_of(&self, read: &Range<u32>, block: u32) -> bool {
        let mut rest =
            (block..read.end).filter(|&block| self.cache.holds(self.descriptor.handle, block));
        (read.len() / 8)
            .checked_sub((read.start..block).len())
            .is_some_and(|allowed| rest.nth(allowed).is_none())
    }

    /// Has the kernel fetch what it lacks of the span, and returns the block after its last.
    pub(super) fn spill(&mut self, span: Span) -> u32 {
        self.forget_older_version();
        let bytes = self.bytes_of(&(span.first..span.end()));
        // If that cannot be told, the kernel's own read-ahead does the work.
        let absent = source::absent_bytes(self.host.settings, self.descriptor, &bytes);
        if let Some(absent @ 1..) = absent {
            page_cache::request(self.descriptor.file(), &bytes);
            self.count_disk_read(&(0..absent), Some(Buffered::Spill));
            let blocks = absent.div_ceil(self.block_size());
            self.batch.counts[Count::Misses] += blocks;
            self.batch.counts[Class::Other] += blocks;
        }
        span.end()
    }

    /// Spares the stream's reads up to that block the question.
    pub(super) fn leave_to_kernel(&mut self, end: u32) -> Bypass {
        self.stream.resident_until = end;
        Bypass::Resident
    }
}
