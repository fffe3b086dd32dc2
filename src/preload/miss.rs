//! Getting blocks into the cache: for a read that missed, and ahead of a sequential reader.
//! Everything here runs in the shelter.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use libc::iovec;
use pcc_cache::counters::{Buffered, Bypass, Count};
use pcc_cache::settings::Coherence;
use pcc_cache::sys::{MILLISECOND, Tick, monotonic_ns, sleep};
use pcc_cache::{Cache, FileHandle, Known, Locked, MAX_RUN, Note, Obstacle, Run};

use crate::descriptor::{Descriptor, with_path};
use crate::flights::{Flight, Requested};
use crate::process::Attachment;
use crate::ring::ENTRIES;
use crate::source::{self, Plan, Source};
use crate::target::read_vectors;
use crate::thread::Context;

/// One request. Each costs an interrupt, and in a virtual machine an exit.
const REQUEST_BYTES: usize = 1 << 20;
const MAX_LEAD_BYTES: usize = ENTRIES * REQUEST_BYTES;
/// A shorter lead is read along with the miss: starting it apart would cost more than it hides.
const MIN_ASYNC_BYTES: usize = 256 << 10;
/// How long to wait for another's fill before reading the block again.
const PATIENCE: i64 = 30 * MILLISECOND;

/// One thread's work on one file in one cache.
pub struct Filler<'a, 'b> {
    context: &'a mut Context<'b>,
    attachment: &'static Attachment,
    cache: &'static Cache,
    descriptor: &'a mut Descriptor,
}

/// The current stream's lead, within what the cache can hold pending.
#[inline]
fn lead(context: &mut Context, cache: &Cache, descriptor: &Descriptor) -> u32 {
    let most = cache
        .max_lead()
        .min((MAX_LEAD_BYTES / cache.block_size()) as u32);
    context
        .state
        .streams
        .current()
        .lead(descriptor.advice)
        .min(most)
}

fn request_blocks(cache: &Cache) -> u32 {
    ((REQUEST_BYTES / cache.block_size()).min(MAX_RUN) as u32)
        .min(cache.max_lead() / 2)
        .max(1)
}

/// Whether the reader has come so far that another request fits into its lead.
#[inline]
pub fn is_read_ahead_due(context: &mut Context, cache: &Cache, descriptor: &Descriptor) -> bool {
    let stream = *context.state.streams.current();
    stream.asked_until != 0 && {
        let lead = lead(context, cache, descriptor);
        stream.next().saturating_add(lead)
            >= stream
                .asked_until
                .saturating_add(request_blocks(cache).min(lead / 2).max(1))
    }
}

impl<'a, 'b> Filler<'a, 'b> {
    pub fn new(
        context: &'a mut Context<'b>,
        attachment: &'static Attachment,
        descriptor: &'a mut Descriptor,
    ) -> Self {
        Self {
            context,
            attachment,
            cache: &attachment.cache,
            descriptor,
        }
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

    /// The absent blocks from `first`, which is taken to be one, up to one request or `end`.
    fn absent_from(&self, first: u32, end: u32) -> Range<u32> {
        let end = end
            .min(self.end_block())
            .min(first.saturating_add(request_blocks(self.cache)));
        first
            ..(first + 1..end)
                .find(|&block| self.cache.holds(self.descriptor.handle, block))
                .unwrap_or(end)
    }

    fn is_open(&self) -> bool {
        self.context.settings.coherence == Coherence::Open
            && !self.cache.may_be_mapped(self.descriptor.stamp.key)
    }

    /// Makes the block present, unless it is taken away again at once.
    pub fn miss(&mut self, block: u32) -> Result<(), Bypass> {
        if !self.context.process.is_caller() {
            return Err(Bypass::Nested);
        }
        if self.context.land_block(self.descriptor.handle, block)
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
            return Ok(());
        }
        let lead = lead(self.context, self.cache, self.descriptor);
        let stream = self.context.state.streams.current();
        let wanted_end = stream.next().saturating_add(lead).max(block + 1);
        stream.last_miss = block;
        let end = match self
            .context
            .state
            .flights
            .take_request(&self.descriptor.stamp, block)
        {
            Some(requested) if requested.stamp == self.descriptor.stamp || self.is_adopted() => {
                self.collect(block, requested)?
            }
            _ => {
                let plan = self.plan(self.absent_from(block, wanted_end))?;
                // Keeping a second copy would evict a block that the kernel does not have.
                if matches!(plan.source, Source::Kernel) && self.spills() {
                    return Err(Bypass::Resident);
                }
                self.fill(block, plan)?
            }
        };
        if lead as usize * self.cache.block_size() >= MIN_ASYNC_BYTES {
            let stream = self.context.state.streams.current();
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
        self.context.land_all();
        let impatient_until = &mut self.context.state.flights.impatient_until;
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

    fn spills(&self) -> bool {
        self.context.settings.spill && self.context.process.pressure.should_spill(self.cache)
    }

    fn drop_pages(&self, bytes: &Range<u64>) {
        if !self.spills() {
            source::drop_pages(self.descriptor.file(), bytes);
        }
    }

    fn plan(&mut self, blocks: Range<u32>) -> Result<Plan, Bypass> {
        let planned = source::plan(
            self.context.settings,
            self.descriptor,
            self.bytes_of(&blocks),
            self.block_size(),
            self.is_adopted(),
            self.spills(),
        );
        let key = self.descriptor.stamp.key;
        // Nothing will be bound, which is what would have dropped the blocks of an older version.
        if planned.is_err()
            && self
                .cache
                .known(key)
                .is_some_and(|known| known.handle != self.descriptor.handle && !known.adopted)
        {
            self.cache.lock().map(|mut locked| locked.forget(key));
        }
        planned
    }

    /// Makes the descriptor's handle name the version of the file that the plan was made for.
    fn bind(&mut self, locked: &mut Locked) -> Result<(), Bypass> {
        let descriptor = &*self.descriptor;
        if self.cache.size_of(descriptor.handle).is_none() {
            let known = if self.is_open() {
                // A plan may rest on an adopted stamp, and that went with the entry.
                if descriptor.handle != FileHandle::default() {
                    return Err(Bypass::Changing);
                }
                locked.bind_trusting(&descriptor.stamp, || descriptor.look())
            } else {
                locked.bind_exactly(&descriptor.stamp)
            };
            self.descriptor.handle = handle_for(known, descriptor)?;
            let file = self.descriptor.stamp.key.id();
            if self.cache.wants_name(file, self.descriptor.stamp.size) {
                with_path(self.descriptor.file(), |path| {
                    locked.write_note(Note::File(file), path)
                });
            }
        }
        Ok(())
    }

    /// Reserves slots for a start of `bytes`, and shortens them to that. The run is empty if somebody
    /// else has got to the first block.
    fn reserve(&mut self, first: u32, bytes: &mut Range<u64>) -> Result<Run, Bypass> {
        let cache = self.cache;
        let count = (bytes.end - bytes.start).div_ceil(self.block_size()) as u32;
        let mut run = Run::default();
        self.context
            .process
            .pressure
            .with_growth(cache, count, |growth| {
                let mut locked = cache.lock().ok_or(Bypass::Busy)?;
                // The policy should know the latest references before it chooses victims.
                self.context.flush_under(self.attachment, &mut locked);
                self.bind(&mut locked)?;
                match locked.reserve(self.descriptor.handle, first, count, growth, &mut run) {
                    Ok(()) | Err(Obstacle::Present | Obstacle::Filling) => Ok(()),
                    Err(Obstacle::Writing | Obstacle::Forgotten) => Err(Bypass::Changing),
                    Err(Obstacle::NoRoom) => Err(Bypass::NoRoom),
                }
            })?;
        self.context.process.pressure.offer_huge_pages(cache, &run);
        if !cache.prepare(&run) {
            cache.abandon(&mut run);
            self.context.process.pressure.stop_growing();
            return Err(Bypass::NoRoom);
        }
        bytes.end = bytes
            .end
            .min(bytes.start + u64::from(run.blocks()) * self.block_size());
        Ok(run)
    }

    /// Reads into a run, and says whether it got exactly the bytes that the stamp promised.
    #[allow(unsafe_code)]
    fn read_run(
        &self,
        file: BorrowedFd,
        run: &Run,
        bytes: &Range<u64>,
    ) -> rustix::io::Result<bool> {
        // SAFETY: the run's slots are ours to write.
        let length = with_vectors(self.cache, run, |parts| unsafe {
            read_vectors(file, parts, bytes.start, 0)
        })?;
        Ok(length as u64 == bytes.end - bytes.start)
    }

    fn finish(
        &self,
        mut run: Run,
        bytes: &Range<u64>,
        outcome: rustix::io::Result<bool>,
    ) -> Result<u32, Bypass> {
        let end = run.first_block + run.blocks();
        if outcome != Ok(true) || !self.descriptor.is_same_opening() {
            self.cache.abandon(&mut run);
            return Err(Bypass::Failed);
        }
        self.cache
            .publish(&mut run, (bytes.end - bytes.start) as usize);
        Ok(end)
    }

    fn count_disk_read(&mut self, bytes: &Range<u64>, buffered: Option<Buffered>) {
        let counts = &mut self.context.state.counts;
        counts[Count::DiskBytes] += bytes.end - bytes.start;
        counts[Count::DiskReads] += 1;
        if let Some(reason) = buffered {
            counts[reason] += 1;
        }
    }

    fn read_buffered(
        &mut self,
        run: &Run,
        bytes: &Range<u64>,
        reason: Buffered,
    ) -> rustix::io::Result<bool> {
        let file = self.descriptor.file();
        source::request(file, bytes);
        let outcome = self.read_run(file, run, bytes);
        self.drop_pages(bytes);
        self.count_disk_read(bytes, Some(reason));
        outcome
    }

    /// Carries a plan out, and returns the block after the last one filled.
    fn fill(
        &mut self,
        first: u32,
        Plan {
            source,
            mut bytes,
            may_buffer,
        }: Plan,
    ) -> Result<u32, Bypass> {
        let run = self.reserve(first, &mut bytes)?;
        if run.blocks() == 0 {
            return Ok(first);
        }
        let outcome = match source {
            Source::Direct(direct) => match self.read_run(direct.as_fd(), &run, &bytes) {
                Err(rustix::io::Errno::INVAL | rustix::io::Errno::OPNOTSUPP) if may_buffer => {
                    self.read_buffered(&run, &bytes, Buffered::Refused)
                }
                outcome => outcome.inspect(|_| self.count_disk_read(&bytes, None)),
            },
            Source::Buffered(reason) => self.read_buffered(&run, &bytes, reason),
            Source::Kernel => {
                self.context.state.counts[Count::KernelBytes] += bytes.end - bytes.start;
                self.read_run(self.descriptor.file(), &run, &bytes)
            }
        };
        self.finish(run, &bytes, outcome)
    }

    /// Takes blocks that were requested earlier out of the page cache.
    fn collect(&mut self, first: u32, requested: Requested) -> Result<u32, Bypass> {
        let file = self.descriptor.file();
        let mut bytes = self.bytes_of(&self.absent_from(first, requested.blocks.end));
        let run = self.reserve(first, &mut bytes)?;
        let outcome = self.read_run(file, &run, &bytes);
        let end = self.finish(run, &bytes, outcome)?;
        self.drop_pages(&self.bytes_of(&(requested.blocks.start..end.max(first + 1))));
        if end < requested.blocks.end {
            self.context.state.flights.add_request(Requested {
                blocks: end..requested.blocks.end,
                ..requested
            });
        }
        Ok(end)
    }

    /// Starts reading the absent blocks within the stream's lead.
    pub fn read_ahead(&mut self) {
        let lead = lead(self.context, self.cache, self.descriptor);
        let stream = *self.context.state.streams.current();
        let end = stream.next().saturating_add(lead).min(self.end_block());
        let (mut next, mut last_miss) = (stream.asked_until.max(stream.next()), stream.last_miss);
        let mut goes_on = self.cache.size_of(self.descriptor.handle).is_some()
            && self.context.process.is_caller();
        self.context.land_finished();
        while goes_on && next < end {
            if self.cache.holds(self.descriptor.handle, next) {
                next += 1;
                continue;
            }
            // Rather wait until a whole request fits.
            if end < self.end_block() && end - next < request_blocks(self.cache).min(lead / 2) {
                break;
            }
            match self.start(self.absent_from(next, end)) {
                Some(after) => (next, last_miss) = (after.max(next + 1), stream.next()),
                None => goes_on = false,
            }
        }
        // A stream that has run into cached blocks, or out of file, stops until its next miss.
        goes_on &= next < self.end_block() && stream.next().saturating_sub(last_miss) <= 2 * lead;
        let stream = self.context.state.streams.current();
        (stream.asked_until, stream.last_miss) = (if goes_on { next } else { 0 }, last_miss);
    }

    /// Starts one read that goes on without us, and returns the block after its last.
    #[allow(unsafe_code)]
    fn start(&mut self, blocks: Range<u32>) -> Option<u32> {
        if let Some(requested) = self
            .context
            .state
            .flights
            .take_request(&self.descriptor.stamp, blocks.start)
        {
            let end = requested.blocks.end;
            self.context.state.flights.add_request(requested);
            return Some(end);
        }
        let Plan {
            source,
            mut bytes,
            may_buffer,
        } = self.plan(blocks.clone()).ok()?;
        let end = bytes.end.div_ceil(self.block_size()) as u32;
        let buffered = match source {
            Source::Kernel => return None,
            Source::Buffered(reason) => reason,
            Source::Direct(direct) => {
                match self.context.state.flights.idle(self.context.settings) {
                    Some((ring, tag)) => {
                        let mut run = self.reserve(blocks.start, &mut bytes).ok()?;
                        let end = blocks.start + run.blocks();
                        // SAFETY: an idle flight means room in the ring, and the run stays reserved until it lands.
                        let submit = |parts: &[iovec]| unsafe {
                            ring.read(direct.as_fd(), parts, bytes.start, tag)
                        };
                        if end > blocks.start
                            && self.descriptor.is_same_opening()
                            && with_vectors(self.cache, &run, submit)
                        {
                            let flight = Flight {
                                length: (bytes.end - bytes.start) as usize,
                                file: self.descriptor.handle,
                                run,
                            };
                            self.context.state.flights.take_off(tag, flight);
                            return Some(end);
                        }
                        self.cache.abandon(&mut run);
                        return None;
                    }
                    None if may_buffer && self.context.state.flights.lacks_ring() => {
                        Buffered::NoRing
                    }
                    None => return None,
                }
            }
        };
        source::request(self.descriptor.file(), &bytes);
        self.count_disk_read(&bytes, Some(buffered));
        self.context.state.flights.add_request(Requested {
            stamp: self.descriptor.stamp,
            blocks: blocks.start..end,
        });
        Some(end)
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

fn with_vectors<T>(cache: &Cache, run: &Run, with: impl FnOnce(&[iovec]) -> T) -> T {
    let mut parts = [iovec {
        iov_base: std::ptr::null_mut(),
        iov_len: 0,
    }; MAX_RUN];
    let filled = parts
        .iter_mut()
        .zip(cache.buffers(run))
        .map(|(part, (base, iov_len))| {
            *part = iovec {
                iov_base: base.cast(),
                iov_len,
            }
        });
    let count = filled.count();
    with(&parts[..count])
}
