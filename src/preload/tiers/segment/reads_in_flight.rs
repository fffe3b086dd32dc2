//! Read-ahead that is under way while the program works: direct reads in the ring, or ranges that the
//! kernel was asked to fetch. Everything here runs on our own stack.

use std::ops::{Range, RangeInclusive};

use pcc_cache::counters::Count;
use pcc_cache::{FileHandle, Run, Stamp};
use pcc_settings::Settings;
use pcc_system::clock::Tick;
use pcc_system::ring::{ENTRIES, Ring};

use crate::observe::batch::Batch;
use crate::runtime::config;
use crate::runtime::sandbox::{self, Optional};

/// All zeroes is idle.
pub struct Flight {
    /// The bytes that the read should return. Zero while the flight is idle.
    pub length: usize,
    pub file: FileHandle,
    /// The program's descriptor that it reads ahead of.
    pub number: i32,
    pub run: Run,
}

/// Blocks on their way into the page cache, which were safe to keep under this stamp when asked for.
#[derive(Clone, Default)]
pub struct Requested {
    pub stamp: Stamp,
    pub blocks: Range<u32>,
}

#[repr(C)]
pub struct ReadsInFlight {
    ring: Ring,
    has_tried_ring: bool,
    airborne: usize,
    /// Another filler has kept this thread waiting in vain; until this tick it waits for none.
    pub impatient_until: Tick,
    next_request: usize,
    requests: [Requested; 4 * ENTRIES],
    direct: [Flight; ENTRIES],
}

impl ReadsInFlight {
    /// The ring and its reads are the parent's.
    pub fn disinherit(&mut self) {
        if self.airborne > 0 {
            self.direct.iter_mut().for_each(|flight| flight.length = 0);
        }
        (self.ring, self.has_tried_ring, self.airborne) = (Ring::NONE, false, 0);
    }

    pub fn lacks_ring(&self) -> bool {
        self.has_tried_ring && !self.ring.exists()
    }

    fn ring(&mut self, settings: &Settings) -> Option<Ring> {
        let is_allowed = sandbox::allows(settings, Optional::IoUring);
        if !std::mem::replace(&mut self.has_tried_ring, true) && is_allowed {
            self.ring = Ring::new().unwrap_or(Ring::NONE);
        }
        (is_allowed && self.ring.exists()).then_some(self.ring)
    }

    /// The ring, and an idle flight with its tag.
    pub fn idle(&mut self, settings: &Settings) -> Option<(Ring, usize)> {
        let tag = self.direct.iter().position(|flight| flight.length == 0);
        self.ring(settings).zip(tag)
    }

    /// The ring, with nothing in it.
    #[allow(unsafe_code)]
    pub fn empty_ring(&mut self, settings: &Settings, batch: &mut Batch) -> Option<Ring> {
        self.land_all(batch);
        if self.airborne > 0 {
            return None;
        } else if self.ring.is_another_threads() {
            // SAFETY: this state has passed on from a thread that has ended, and it has the only copy.
            unsafe { self.ring.unmap() };
            self.disinherit();
        }
        self.ring(settings)
    }

    /// Whether a read holds the file of one of these descriptors, as it does until it is landed.
    #[inline]
    pub fn holds_any_of(&self, numbers: &RangeInclusive<u32>) -> bool {
        let holds =
            |flight: &Flight| flight.length != 0 && numbers.contains(&(flight.number as u32));
        self.airborne > 0 && self.direct.iter().any(holds)
    }

    pub fn take_off(&mut self, tag: usize, flight: Flight) {
        self.direct[tag % ENTRIES] = flight;
        self.airborne += 1;
    }

    fn carries(&self, file: FileHandle, block: u32) -> bool {
        let carries = |flight: &Flight| {
            flight.length != 0
                && flight.file == file
                && block.wrapping_sub(flight.run.first_block) < flight.run.blocks()
        };
        self.airborne > 0 && self.direct.iter().any(carries)
    }

    pub fn add_request(&mut self, requested: Requested) {
        self.next_request = (self.next_request + 1) % self.requests.len();
        self.requests[self.next_request] = requested;
    }

    /// Takes the request that has the block in it.
    pub fn take_request(&mut self, stamp: &Stamp, block: u32) -> Option<Requested> {
        let has_block = |requested: &&mut Requested| {
            requested.stamp.key == stamp.key && requested.blocks.contains(&block)
        };
        self.requests.iter_mut().find(has_block).map(std::mem::take)
    }

    /// Publishes the reads that have finished, after waiting for one if `wait`.
    fn land(&mut self, batch: &mut Batch, wait: bool) -> bool {
        let Some(attachment) = batch.attachment().filter(|_| self.airborne > 0) else {
            return false;
        };
        // Another thread may have put a filter on this one since the reads took off.
        let may_enter = config::active().is_none_or(|it| sandbox::allows(it, Optional::IoUring));
        if may_enter && !self.ring.collect(wait) {
            return false;
        }
        while let Some((tag, result)) = self.ring.next_finished() {
            let flight = &mut self.direct[tag % ENTRIES];
            if result > 0 {
                batch.counts[Count::DiskBytes] += result as u64;
                batch.counts[Count::DiskReads] += 1;
            }
            if result as usize == flight.length {
                attachment.cache.publish(&mut flight.run, flight.length);
            } else {
                attachment.cache.abandon(&mut flight.run);
            }
            flight.length = 0;
            self.airborne = self.airborne.saturating_sub(1);
        }
        may_enter
    }

    pub fn land_finished(&mut self, batch: &mut Batch) {
        self.land(batch, false);
    }

    pub fn land_all(&mut self, batch: &mut Batch) {
        while self.land(batch, true) {}
    }

    pub fn land_those_of(&mut self, batch: &mut Batch, numbers: &RangeInclusive<u32>) {
        while self.holds_any_of(numbers) && self.land(batch, true) {}
    }

    /// Waits for the block if this thread is reading it ahead, and says whether it was.
    pub fn land_block(&mut self, batch: &mut Batch, file: FileHandle, block: u32) -> bool {
        let was_carried = self.carries(file, block);
        while self.carries(file, block) && self.land(batch, true) {}
        was_carried && !self.carries(file, block)
    }
}
