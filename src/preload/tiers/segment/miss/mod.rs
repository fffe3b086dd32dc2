//! Getting blocks into the cache: for a read that missed, and ahead of a sequential reader.
//! Everything here runs on our own stack.

mod ahead;
mod fill;

use std::ops::Range;
use std::time::Duration;

use pcc_cache::counters::Bypass;
use pcc_cache::{Cache, FileHandle, Known, MAX_RUN, Span};
use pcc_settings::Coherence;
use pcc_system::clock::{MILLISECOND, Tick, monotonic_ns, sleep};

use crate::tiers::call::Role;

pub use self::ahead::is_read_ahead_due;
use super::growth::Growth;
use super::reads_in_flight::ReadsInFlight;
use crate::files::descriptor::Descriptor;
use crate::files::streams::Stream;
use crate::observe::batch::Batch;
use crate::runtime::process::Host;
use crate::tiers::segment::source::{self, Plan, Source};
use pcc_system::ring::ENTRIES;

/// One request. Each costs an interrupt, and in a virtual machine an exit.
const REQUEST_BYTES: usize = 1 << 20;
const MAX_LEAD_BYTES: usize = ENTRIES * REQUEST_BYTES;
/// A shorter lead is read along with the miss: starting it apart would cost more than it hides.
const MIN_ASYNC_BYTES: usize = 256 << 10;
/// Reading this much again costs less than a second request, on a cloud volume as on an SSD.
const MAX_BRIDGE_BYTES: usize = 32 << 10;
/// How long to wait for another's fill before reading the block again.
const PATIENCE: i64 = 30 * MILLISECOND;

/// One thread's work on one file in one cache.
pub struct Filler<'a> {
    host: &'a Host,
    cache: &'static Cache,
    growth: &'static Growth,
    descriptor: &'a mut Descriptor,
    stream: &'a mut Stream,
    flights: &'a mut ReadsInFlight,
    batch: &'a mut Batch,
    role: Role,
}

/// The stream's lead, within what the cache can hold pending.
#[inline]
fn lead(stream: &Stream, cache: &Cache, descriptor: &Descriptor) -> u32 {
    let most = cache
        .max_lead()
        .min((MAX_LEAD_BYTES / cache.block_size()) as u32);
    stream.lead(descriptor.advice).min(most)
}

fn demand_blocks(cache: &Cache) -> u32 {
    cache
        .max_demand()
        .min((REQUEST_BYTES / cache.block_size()) as u32)
}

fn request_blocks(cache: &Cache) -> u32 {
    ((REQUEST_BYTES / cache.block_size()).min(MAX_RUN) as u32)
        .min(cache.max_lead() / 2)
        .max(1)
}

impl<'a> Filler<'a> {
    pub fn new(
        host: &'a Host,
        descriptor: &'a mut Descriptor,
        stream: &'a mut Stream,
        flights: &'a mut ReadsInFlight,
        batch: &'a mut Batch,
        role: Role,
    ) -> Option<Self> {
        let (cache, growth) = (&batch.attachment()?.cache, Growth::of_this_process()?);
        Some(Self {
            host,
            cache,
            growth,
            descriptor,
            stream,
            flights,
            batch,
            role,
        })
    }

    fn block_size(&self) -> u64 {
        self.cache.block_size() as u64
    }

    fn end_block(&self) -> u32 {
        self.descriptor
            .stamp
            .size
            .div_ceil(self.block_size())
            .min(u32::MAX.into()) as u32
    }

    fn bytes_of(&self, blocks: &Range<u32>) -> Range<u64> {
        let byte =
            |block: u32| (u64::from(block) * self.block_size()).min(self.descriptor.stamp.size);
        byte(blocks.start)..byte(blocks.end)
    }

    /// What one request should fetch of the blocks, whose first is taken to be absent. It bridges
    /// short runs of cached blocks, while those are no more than half of it.
    fn span_of(&self, blocks: Range<u32>) -> Span {
        let max_bridge = (MAX_BRIDGE_BYTES / self.cache.block_size()) as u32;
        let mut span = Span {
            first: blocks.start,
            blocks: 1,
            bridged: 0,
        };
        for block in blocks.start + 1..blocks.end.min(self.end_block()) {
            let gap = block - span.end();
            if !self.cache.holds(self.descriptor.handle, block) {
                (span.blocks, span.bridged) = (span.blocks + gap + 1, span.bridged + gap);
            } else if gap >= max_bridge
                || span.bridged + gap >= max_bridge + (span.blocks - span.bridged)
            {
                break;
            }
        }
        span
    }

    fn is_open(&self) -> bool {
        self.host.settings.coherence == Coherence::Open
            && !self.cache.may_be_mapped(self.descriptor.stamp.key)
    }

    /// Makes a block of a read present, unless it is taken away again at once.
    pub fn miss(&mut self, read: &Range<u32>, block: u32) -> Result<(), Bypass> {
        if !self.host.process.is_caller() {
            return Err(Bypass::Nested);
        }
        if self
            .flights
            .land_block(self.batch, self.descriptor.handle, block)
            && self.cache.holds(self.descriptor.handle, block)
        {
            return Ok(());
        }
        self.wait_for_filler(block)?;
        if self.is_open() {
            self.rebind()?;
        }
        if block >= self.end_block() {
            return Err(Bypass::Changing);
        } else if self.cache.is_ready(self.descriptor.handle, block) {
            let is_mapped = self.cache.prepare_hit(self.descriptor.handle, block);
            return is_mapped.then_some(()).ok_or(Bypass::NoRoom);
        } else if self.cache.is_out_of_reach() {
            return Err(Bypass::NoRoom);
        }
        let lead = lead(self.stream, self.cache, self.descriptor);
        let most =
            request_blocks(self.cache).max((read.end - block).min(demand_blocks(self.cache)));
        let wanted_end = read
            .end
            .saturating_add(lead)
            .min(block.saturating_add(most));
        self.stream.last_miss = block;
        let span = self.span_of(block..wanted_end);
        let flights = &mut *self.flights;
        let end = match flights.take_request(&self.descriptor.stamp, block) {
            Some(requested) if requested.stamp == self.descriptor.stamp || self.is_adopted() => {
                self.collect(block, requested)?
            }
            _ => {
                let plan = self.plan(span)?;
                // A second copy would take the place of a block that the kernel does not have.
                if matches!(plan.source, Source::Kernel)
                    && self.role != Role::Alone
                    && block == read.start
                {
                    return Err(Bypass::Resident);
                }
                self.fill(plan)?
            }
        };
        if lead as usize * self.cache.block_size() >= MIN_ASYNC_BYTES {
            let stream = &mut *self.stream;
            stream.asked_until = stream.asked_until.max(end);
            self.read_ahead();
        }
        Ok(())
    }

    fn wait_for_filler(&mut self, block: u32) -> Result<(), Bypass> {
        let (cache, file) = (self.cache, self.descriptor.handle);
        if !cache.is_filling(file, block) {
            return Ok(());
        }
        // The other filler may be waiting for one of ours.
        self.flights.land_all(self.batch);
        let impatient_until = &mut self.flights.impatient_until;
        let deadline = monotonic_ns()
            + if Tick::now() < *impatient_until {
                0
            } else {
                PATIENCE
            };
        let mut nap = Duration::from_micros(20);
        while cache.is_filling(file, block) {
            if monotonic_ns() >= deadline {
                *impatient_until = (*impatient_until).max(Tick(Tick::now().0 + 4 * PATIENCE));
                cache.lock().ok_or(Bypass::Busy)?.overtake(file, block);
                break;
            }
            sleep(nap);
            nap = (nap * 2).min(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Under `open` coherence the stamp may be old, and the blocks good although it has changed.
    fn rebind(&mut self) -> Result<(), Bypass> {
        if !self.descriptor.refresh() {
            return Err(Bypass::Changing);
        }
        self.descriptor.handle = match self.cache.known(self.descriptor.stamp.key) {
            Some(known) if known.stamp == self.descriptor.stamp => known.handle,
            Some(_) => {
                let mut locked = self.cache.lock().ok_or(Bypass::Busy)?;
                let known = locked.bind_trusting(&self.descriptor.stamp, || self.descriptor.look());
                handle_for(known, self.descriptor)?
            }
            None => FileHandle::default(),
        };
        Ok(())
    }

    fn is_adopted(&self) -> bool {
        self.is_open()
            && self
                .cache
                .known(self.descriptor.stamp.key)
                .is_some_and(|known| known.adopted && known.handle == self.descriptor.handle)
    }

    fn plan(&mut self, span: Span) -> Result<Plan, Bypass> {
        let planned = source::plan(
            self.host.settings,
            self.descriptor,
            self.bytes_of(&(span.first..span.end())),
            self.block_size(),
            self.is_adopted(),
        );
        let planned = planned.inspect_err(|_| self.forget_older_version())?;
        Ok(Plan {
            bridged: span.bridged,
            ..planned
        })
    }

    /// For a miss that binds nothing, which is what would have dropped those blocks.
    fn forget_older_version(&self) {
        let key = self.descriptor.stamp.key;
        let is_older = |known: Known| known.stamp != self.descriptor.stamp && !known.adopted;
        if self.cache.known(key).is_some_and(is_older) {
            self.cache.lock().map(|mut locked| locked.forget(key));
        }
    }
}

/// Plans judge the descriptor's stamp, so they are no good for an entry with a newer one, unless that
/// came from one of our own writes.
fn handle_for(known: Option<Known>, descriptor: &Descriptor) -> Result<FileHandle, Bypass> {
    let known = known.ok_or(Bypass::NoRoom)?;
    (known.stamp == descriptor.stamp || known.adopted)
        .then_some(known.handle)
        .ok_or(Bypass::Changing)
}
