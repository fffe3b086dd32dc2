//! Starting reads that go on while the program works.

use std::os::fd::AsFd;

use libc::iovec;
use pcc_cache::counters::Buffered;
use pcc_cache::{Cache, Run, Span};
use pcc_system::page_cache;

use super::fill::with_vectors;
use super::{Filler, lead, request_blocks};
use crate::files::descriptor::Descriptor;
use crate::files::streams::Stream;
use crate::tiers::call::Role;
use crate::tiers::segment::reads_in_flight::{Flight, Requested};
use crate::tiers::segment::source::{Plan, Source};

/// Whether the reader has come so far that another request fits into its lead.
#[inline]
pub fn is_read_ahead_due(stream: &Stream, cache: &Cache, descriptor: &Descriptor) -> bool {
    stream.asked_until != 0 && {
        let lead = lead(stream, cache, descriptor);
        stream.next().saturating_add(lead)
            >= stream
                .asked_until
                .saturating_add(request_blocks(cache).min(lead / 2).max(1))
    }
}

impl Filler<'_> {
    /// Starts reading the absent blocks within the stream's lead.
    pub fn read_ahead(&mut self) {
        let lead = lead(self.stream, self.cache, self.descriptor);
        let stream = *self.stream;
        let end = stream.next().saturating_add(lead).min(self.end_block());
        let (mut next, mut last_miss) = (stream.asked_until.max(stream.next()), stream.last_miss);
        let mut goes_on =
            self.cache.size_of(self.descriptor.handle).is_some() && self.host.process.is_caller();
        self.flights.land_finished(self.batch);
        while goes_on && next < end {
            if self.cache.holds(self.descriptor.handle, next) {
                next += 1;
                continue;
            }
            // Rather wait until a whole request fits.
            if end < self.end_block() && end - next < request_blocks(self.cache).min(lead / 2) {
                break;
            }
            let request_end = next.saturating_add(request_blocks(self.cache));
            match self.start(self.span_of(next..end.min(request_end))) {
                Some(after) => (next, last_miss) = (after.max(next + 1), stream.next()),
                None => goes_on = false,
            }
        }
        // A stream that has run into cached blocks, or out of file, stops until its next miss.
        goes_on &= next < self.end_block() && stream.next().saturating_sub(last_miss) <= 2 * lead;
        let stream = &mut *self.stream;
        (stream.asked_until, stream.last_miss) = (if goes_on { next } else { 0 }, last_miss);
    }

    /// Starts one read that goes on without us, and returns the block after its last.
    #[allow(unsafe_code)]
    fn start(&mut self, span: Span) -> Option<u32> {
        if let Some(requested) = self
            .flights
            .take_request(&self.descriptor.stamp, span.first)
        {
            let end = requested.blocks.end;
            self.flights.add_request(requested);
            return Some(end);
        }
        // What does not fit is the page cache's, unless the reader comes to it and it is dealt to us.
        if self.role == Role::FirstTier
            && self.cache.room() < span.blocks.into()
            && !self.cache.has_empty_slots(span.blocks)
        {
            return None;
        }
        let Plan {
            source,
            mut bytes,
            may_buffer,
            bridged,
        } = self.plan(span).ok()?;
        let end = bytes.end.div_ceil(self.block_size()) as u32;
        let buffered = match source {
            Source::Kernel | Source::Remote => return None,
            Source::Buffered(reason) => reason,
            Source::Direct(direct) => {
                self.ready_direct_read().ok()?;
                match self.flights.idle(self.host.settings) {
                    Some((ring, tag)) => {
                        let mut run = Run::default();
                        self.reserve(&mut bytes, bridged, &mut run).ok()?;
                        let end = span.first + run.blocks();
                        // SAFETY: an idle flight means room in the ring, and the run stays reserved until it lands.
                        let submit = |parts: &[iovec]| unsafe {
                            ring.read(direct.as_fd(), parts, bytes.start, tag)
                        };
                        if end > span.first
                            && self.descriptor.is_same_opening()
                            && with_vectors(self.cache, &run, submit)
                        {
                            let flight = Flight {
                                length: (bytes.end - bytes.start) as usize,
                                file: self.descriptor.handle,
                                number: self.descriptor.number(),
                                run,
                            };
                            self.flights.take_off(tag, flight);
                            return Some(end);
                        }
                        self.cache.abandon(&mut run);
                        return None;
                    }
                    None if may_buffer && self.flights.lacks_ring() => Buffered::NoRing,
                    None => return None,
                }
            }
        };
        self.rule_out_writers().ok()?;
        page_cache::request(self.descriptor.file(), &bytes);
        self.count_disk_read(&bytes, Some(buffered));
        self.flights.add_request(Requested {
            stamp: self.descriptor.stamp,
            blocks: span.first..end,
        });
        Some(end)
    }
}
