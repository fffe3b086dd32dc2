//! The life of a read.

use std::ops::Range;

use pcc_cache::counters::{Bypass, Count};
use pcc_cache::{Cache, FileHandle, Guess, Hit, MAX_COPY, Use};
use pcc_policy::Signature;
use pcc_settings::Coherence;
use pcc_system::clock::Tick;
use rustix::fs::{SeekFrom, seek};
use rustix::io;

use crate::descriptor::{Asker, Descriptor, Descriptors, Kind};
use crate::hooks::{set_errno, stdio};
use crate::miss::{Filler, is_read_ahead_due};
use crate::process::{Attachment, Process};
use crate::signature::Caller;
use crate::target::Target;
use crate::thread::{Context, Mark, Thread};

/// After this many misses in a row that could not be kept, a descriptor rests until the next tick.
const MAX_DECLINES: u8 = 4;
/// A block can be evicted between its fill and its use, but hardly this often.
const MAX_FILLS: usize = 4;

/// Block numbers have 32 bits: just under 16 TiB of the smallest blocks.
const MAX_OFFSET: u64 = (u32::MAX as u64 - 1) << 12;

/// Where a read starts.
#[derive(Clone, Copy)]
pub enum Start {
    At(i64),
    /// At the file offset, which it moves.
    Current,
}

/// Who is to answer a call.
enum Verdict {
    /// libc, and it is no business of ours.
    Ignore,
    /// libc, and it counts as a read, bypassed if there is a reason.
    Pass(Option<Bypass>),
    Done(io::Result<usize>),
}

/// Answers a read from the cache, or else by `real`. `target` is `None` if the arguments are odd.
#[inline(always)]
pub fn read(
    number: i32,
    target: Option<Target>,
    start: Start,
    real: impl FnOnce() -> isize,
) -> isize {
    let Some(thread) = Thread::current() else {
        return real();
    };
    let caller = Caller::here();
    match decide(thread, number, target, start, caller) {
        Verdict::Ignore => real(),
        Verdict::Pass(reason) => {
            let result = real();
            count_passed(thread, number, start, reason, result, caller);
            result
        }
        Verdict::Done(Ok(length)) => length as isize,
        Verdict::Done(Err(error)) => set_errno(error.raw_os_error()),
    }
}

#[inline(never)]
fn decide(
    thread: &'static Thread,
    number: i32,
    target: Option<Target>,
    start: Start,
    caller: Caller,
) -> Verdict {
    match thread.enter(&mut Mark::default()) {
        Some(mut entered) => {
            entered
                .context
                .serve(entered.descriptors, number, target, start, caller)
        }
        None => {
            Process::get().inspect(|process| process.count_bypass(Bypass::Nested));
            Verdict::Ignore
        }
    }
}

#[inline(never)]
fn count_passed(
    thread: &'static Thread,
    number: i32,
    start: Start,
    reason: Option<Bypass>,
    result: isize,
    caller: Caller,
) {
    let mut mark = Mark::default();
    let Some(mut context) = thread.enter(&mut mark) else {
        return;
    };
    let length = result.max(0) as u64;
    let descriptor = *context.descriptors.record(number);
    if let Start::Current = start {
        context.descriptors.record(number).position += length;
    }
    context.count_read(length, reason);
    if context.settings.trace.is_some() && length > 0 {
        context.record_passed(&descriptor, start, length, caller);
    }
}

impl Context<'_> {
    pub fn asker(&self, now: Tick) -> Asker<'static> {
        Asker {
            settings: self.settings,
            process: self.process,
            shelter: self.shelter,
            now,
        }
    }

    #[inline]
    fn serve(
        &mut self,
        descriptors: &mut Descriptors,
        number: i32,
        target: Option<Target>,
        start: Start,
        caller: Caller,
    ) -> Verdict {
        // 1. Anything but a readable regular file on a disk goes to libc.
        let asker = self.asker(Tick::now());
        let Some((record, is_fresh)) = descriptors.look_up(number, &asker) else {
            return Verdict::Ignore;
        };
        if record.kind == Kind::Other || !record.is_readable {
            return Verdict::Ignore;
        } else if let Some(reason) = record.obstacle() {
            return Verdict::Pass(Some(reason));
        } else if record.declines >= MAX_DECLINES {
            return Verdict::Pass(Some(Bypass::Changing));
        }

        let Some(mut target) = target else {
            return Verdict::Pass(Some(Bypass::Arguments));
        };
        if self.state.tick != asker.now
            || self.state.attachment.map(std::ptr::from_ref)
                != self.process.attached().map(std::ptr::from_ref)
        {
            self.keep_house(descriptors, asker.now);
        }
        let Some(attachment) = self.state.attachment else {
            return Verdict::Pass(Some(Bypass::NoCache));
        };
        self.serve_file(
            attachment,
            descriptors.record(number),
            is_fresh,
            &mut target,
            start,
            caller,
        )
    }

    #[inline]
    fn serve_file(
        &mut self,
        attachment: &'static Attachment,
        descriptor: &mut Descriptor,
        is_fresh: bool,
        target: &mut Target,
        start: Start,
        caller: Caller,
    ) -> Verdict {
        let cache = &attachment.cache;
        let expected = match start {
            Start::At(offset) => offset as u64,
            Start::Current => descriptor.position,
        };
        let Some(expected_end) = expected
            .checked_add(target.length as u64)
            .filter(|&end| end <= MAX_OFFSET)
        else {
            return Verdict::Pass(Some(Bypass::Arguments));
        };

        // The block travels from memory while the system calls run.
        let guess = cache.prefetch(descriptor.handle, expected);

        // 2. Check that the file is unchanged, and claim the range.
        let trusted = cache
            .size_of(descriptor.handle)
            .filter(|_| descriptor.is_trusted && !descriptor.is_in_doubt());
        let size = match trusted {
            Some(size) if expected_end <= size => size,
            _ if !is_fresh && !descriptor.refresh() => return Verdict::Ignore,
            _ if descriptor.obstacle().is_some() => return Verdict::Pass(descriptor.obstacle()),
            _ => self.find_file(cache, descriptor),
        };
        let range = match start {
            Start::At(_) => expected..expected_end.min(size),
            Start::Current => claim(descriptor, target.length as u64, size).unwrap_or_default(),
        };
        if range.is_empty() {
            return Verdict::Pass(None);
        }

        // 3 to 6. Copy the blocks out, filling those that are absent.
        let length = (range.end - range.start) as usize;
        // The offset may not have been where it was expected. A read is short only at the checked end.
        let is_at_checked_end = range.end == size && trusted.is_none_or(|size| expected_end > size);
        let is_plain =
            range.end <= size.min(MAX_OFFSET) && (length == target.length || is_at_checked_end);
        let copied = if is_plain {
            self.copy_blocks(attachment, descriptor, target, &range, guess, caller)
                .map_err(Some)
        } else {
            Err(None)
        };
        let (result, reason) = match (copied, start) {
            (Ok(()), _) => (Ok(length), None),
            (Err(reason), Start::At(_)) => return Verdict::Pass(reason),
            (Err(reason), Start::Current) => (read_claimed(descriptor, target, &range), reason),
        };
        let length = result.unwrap_or(0) as u64;
        self.count_read(length, reason);
        if self.settings.trace.is_some() && length > 0 {
            self.record_read(descriptor, range.start, length, caller);
        }
        Verdict::Done(result)
    }

    /// Points the descriptor at the blocks of the version that its stamp names, and returns the size.
    #[inline]
    fn find_file(&self, cache: &Cache, descriptor: &mut Descriptor) -> u64 {
        let Descriptor { stamp, handle, .. } = *descriptor;
        let is_open = self.settings.coherence == Coherence::Open;
        if is_open || cache.size_of(handle).is_none() {
            let known = cache.known(stamp.key);
            let is_open = is_open && !cache.may_be_mapped(stamp.key);
            let usable = known.filter(|known| known.stamp == stamp && (is_open || !known.adopted));
            descriptor.handle = usable.map_or(FileHandle::default(), |known| known.handle);
            // libc replaces the first three descriptors, and closes streams, without telling a hook.
            descriptor.is_trusted = is_open && descriptor.number() > 2 && stdio::is_covered();
        }
        stamp.size
    }

    #[inline]
    fn copy_blocks(
        &mut self,
        attachment: &'static Attachment,
        descriptor: &mut Descriptor,
        target: &mut Target,
        range: &Range<u64>,
        mut next_guess: Guess,
        caller: Caller,
    ) -> Result<(), Bypass> {
        let cache = &attachment.cache;
        let shift = cache.block_size().trailing_zeros();
        let blocks = blocks_of(cache, range);
        self.state.streams.follow(descriptor.id, blocks.clone());
        let (mut block, mut fills, mut signature) = (blocks.start, 0, None);
        let mut hits = [Hit::default(); MAX_COPY];
        while block < blocks.end {
            let base = u64::from(block) << shift;
            let mut from = range.start.max(base);
            let (file, guess) = (descriptor.handle, std::mem::take(&mut next_guess));
            let copy = |source, length| {
                if from + (length as u64) < range.end {
                    next_guess = cache.prefetch(file, from + length as u64);
                }
                #[allow(unsafe_code)]
                // SAFETY: `read_blocks` passes mapped bytes.
                unsafe {
                    target.copy((from - range.start) as usize, source, length)
                }
            };
            let bytes = (from - base) as usize..(range.end - base) as usize;
            let Some(hits) = cache.read_blocks(file, block, guess, bytes, &mut hits, copy) else {
                fills += 1;
                self.fill(attachment, descriptor, range, block, fills)?;
                continue;
            };
            for &hit in hits {
                if hit.is_first_use() || descriptor.after_last_block != block + 1 {
                    let signature = *signature.get_or_insert_with(|| self.call_site(cache, caller));
                    self.count_use(descriptor, hit, block, signature);
                }
                block += 1;
                let to = range.end.min(u64::from(block) << shift);
                if descriptor.last_was_hit {
                    self.state.counts[Count::HitBytes] += to - from;
                }
                from = to;
            }
            fills = 0;
        }
        descriptor.declines = 0;
        if is_read_ahead_due(self, cache, descriptor) {
            self.sheltered(|context| Filler::new(context, attachment, descriptor).read_ahead());
        }
        Ok(())
    }

    /// The signature that the current read counts under.
    #[inline]
    fn call_site(&mut self, cache: &Cache, caller: Caller) -> Signature {
        if !cache.geometry().config.kind.uses_signatures() {
            return Signature::default();
        }
        let signature = self.signature(caller);
        self.state.streams.current().attribute(signature)
    }

    #[inline]
    fn count_use(
        &mut self,
        descriptor: &mut Descriptor,
        hit: Hit,
        block: u32,
        signature: Signature,
    ) {
        (descriptor.after_last_block, descriptor.last_was_hit) = (block + 1, !hit.is_first_use());
        if hit.is_first_use() {
            self.state.counts[Count::Misses] += 1;
            self.state.streams.current().note_misses(1);
        } else {
            self.state.counts[Count::Hits] += 1;
        }
        self.note_use(Use {
            hit,
            file: descriptor.id,
            block,
            signature,
        });
    }

    #[cold]
    fn fill(
        &mut self,
        attachment: &'static Attachment,
        descriptor: &mut Descriptor,
        range: &Range<u64>,
        block: u32,
        fills: usize,
    ) -> Result<(), Bypass> {
        let (cache, stamp) = (&attachment.cache, descriptor.stamp);
        let blocks = blocks_of(cache, range);
        // Only the long way drops the blocks of another version.
        let is_current = cache
            .known(stamp.key)
            .is_none_or(|known| known.stamp == stamp);
        let filled = if cache.is_retired() {
            Some(Err(Bypass::NoCache))
        } else if is_current && blocks.end <= self.state.streams.current().resident_until {
            Some(Err(Bypass::Resident))
        } else if is_current && cache.has_yielded() {
            Some(Err(Bypass::Yielded))
        } else {
            self.sheltered(|context| {
                // A long read must not put off the look at the memory.
                context.process.pressure.watch(cache, Tick::now());
                Filler::new(context, attachment, descriptor).miss(&blocks, block)
            })
        };
        match filled.unwrap_or(Err(Bypass::Failed)) {
            Ok(()) if descriptor.stamp.size < range.end => Err(Bypass::Changing),
            Ok(()) if fills > MAX_FILLS => Err(Bypass::Busy),
            Err(reason @ (Bypass::Changing | Bypass::Dirty))
                if cache.size_of(descriptor.handle).is_none() =>
            {
                descriptor.declines += 1;
                Err(reason)
            }
            Err(Bypass::Resident) => {
                self.state.streams.current().note_misses(blocks.end - block);
                Err(Bypass::Resident)
            }
            outcome => outcome,
        }
    }

    #[inline]
    fn count_read(&mut self, length: u64, bypass: Option<Bypass>) {
        let counts = &mut self.state.counts;
        counts[Count::Reads] += 1;
        counts[Count::Bytes] += length;
        if let Some(reason) = bypass {
            counts[reason] += 1;
        }
    }
}

#[inline]
fn blocks_of(cache: &Cache, bytes: &Range<u64>) -> Range<u32> {
    let shift = cache.block_size().trailing_zeros();
    (bytes.start >> shift) as u32..((bytes.end - 1) >> shift) as u32 + 1
}

/// Takes up to `length` bytes off the file offset, which other processes may be moving too. One
/// relative seek is atomic, so no two readers get the same bytes. `None` if nothing was taken.
#[inline]
fn claim(descriptor: &mut Descriptor, length: u64, size: u64) -> Option<Range<u64>> {
    // A seek can overshoot the end, where a read would not, and a writer would then leave a hole.
    if descriptor.is_writable || descriptor.position + length.min(size) > size {
        descriptor.position = seek(descriptor.file(), SeekFrom::Current(0)).ok()?;
    }
    let length =
        Some(length.min(size.saturating_sub(descriptor.position))).filter(|&length| length > 0)?;
    descriptor.position = seek(descriptor.file(), SeekFrom::Current(length as i64)).ok()?;
    Some(descriptor.position.saturating_sub(length)..descriptor.position)
}

/// Has the kernel answer for a range that is claimed already, and leaves the offset where a read would.
#[cold]
fn read_claimed(
    descriptor: &mut Descriptor,
    target: &mut Target,
    range: &Range<u64>,
) -> io::Result<usize> {
    let result = target.read_from_kernel(descriptor.file(), range.start);
    let excess = (range.end - range.start) as i64 - result.unwrap_or(0) as i64;
    if excess != 0 {
        descriptor.position = seek(descriptor.file(), SeekFrom::Current(-excess)).unwrap_or(0);
    }
    result
}
