//! One read from the segment.

use std::ops::Range;

use pcc_cache::counters::{Bypass, Count};
use pcc_cache::{Cache, FileHandle, Guess, Hit, MAX_COPY, Use};
use pcc_policy::Signature;
use pcc_settings::Coherence;
use pcc_system::clock::Tick;

use super::file_offset::{claim, read_claimed};
use super::growth::Growth;
use super::miss::{Filler, is_read_ahead_due};
use super::reads_in_flight::ReadsInFlight;
use crate::files::descriptor::{Descriptor, MAX_OFFSET, are_closes_seen};
use crate::files::streams::Streams;
use crate::observe::Observer;
use crate::observe::signature::Caller;
use crate::runtime::buffers::Buffers;
use crate::runtime::process::Host;
use crate::runtime::process::attachment::Attachment;
use crate::tiers::call::{Answer, Role, Start};

/// After this many misses in a row that could not be kept, a descriptor rests until the next tick.
const MAX_DECLINES: u8 = 4;
/// A block can be evicted between its fill and its use, but hardly this often.
const MAX_FILLS: usize = 4;

pub struct Reader<'a> {
    pub host: &'a Host,
    pub attachment: &'static Attachment,
    pub descriptor: &'a mut Descriptor,
    pub streams: &'a mut Streams,
    pub flights: &'a mut ReadsInFlight,
    pub observer: &'a mut Observer,
    pub caller: Caller,
    pub role: Role,
}

/// A file's size, and whether it was taken on trust.
#[derive(Clone, Copy)]
struct Size {
    bytes: u64,
    is_trusted: bool,
}

impl Reader<'_> {
    /// `is_fresh` says that the descriptor's stamp was taken during this call.
    #[inline]
    pub fn serve(&mut self, buffers: &mut Buffers, start: Start, is_fresh: bool) -> Answer {
        if self.descriptor.declines >= MAX_DECLINES {
            return Answer::Pass(Some(Bypass::Changing));
        }
        let Some(expected) = self
            .descriptor
            .expected_range(start.offset(), buffers.length)
        else {
            return Answer::Pass(Some(Bypass::Arguments));
        };
        // The block travels from memory while the system calls run.
        let guess = self
            .attachment
            .cache
            .prefetch(self.descriptor.handle, expected.start);
        let size = match self.check_file(expected.end, is_fresh) {
            Ok(size) => size,
            Err(answer) => return answer,
        };
        let range = match start {
            Start::At(_) => expected.start..expected.end.min(size.bytes),
            Start::Current => {
                claim(self.descriptor, buffers.length as u64, size.bytes).unwrap_or_default()
            }
        };
        if range.is_empty() {
            return Answer::Pass(None);
        }
        let copied = match is_plain(&range, buffers.length, size) {
            true => self.copy_blocks(buffers, &range, guess).map_err(Some),
            false => Err(None),
        };
        match (copied, start) {
            (Ok(()), _) => Answer::Done(Ok(range), None),
            (Err(reason), Start::At(_)) => Answer::Pass(reason),
            (Err(reason), Start::Current) => {
                let read = read_claimed(self.descriptor, buffers, &range);
                Answer::Done(
                    read.map(|length| range.start..range.start + length as u64),
                    reason,
                )
            }
        }
    }

    /// Makes sure that the descriptor's handle names the file as it is now, or nothing.
    #[inline]
    fn check_file(&mut self, expected_end: u64, is_fresh: bool) -> Result<Size, Answer> {
        let (cache, descriptor) = (&self.attachment.cache, &mut *self.descriptor);
        let trusted = cache
            .size_of(descriptor.handle)
            .filter(|_| descriptor.is_trusted && !descriptor.is_in_doubt());
        match trusted {
            Some(bytes) if expected_end <= bytes => Ok(Size {
                bytes,
                is_trusted: true,
            }),
            _ if !is_fresh && !descriptor.refresh() => Err(Answer::Ignore),
            _ if descriptor.obstacle().is_some() => Err(Answer::Pass(descriptor.obstacle())),
            // Stores through a mapping move none of a remote file's times.
            _ if descriptor.filesystem.is_remote() && cache.may_be_mapped(descriptor.stamp.key) => {
                Err(Answer::Pass(Some(Bypass::Dirty)))
            }
            _ => {
                find_blocks(cache, descriptor, self.host.settings.coherence);
                Ok(Size {
                    bytes: descriptor.stamp.size,
                    is_trusted: false,
                })
            }
        }
    }

    #[inline]
    fn copy_blocks(
        &mut self,
        buffers: &mut Buffers,
        range: &Range<u64>,
        mut next_guess: Guess,
    ) -> Result<(), Bypass> {
        let cache = &self.attachment.cache;
        let shift = cache.block_size().trailing_zeros();
        let blocks = blocks_of(cache, range);
        self.streams.follow(self.descriptor.id, blocks.clone());
        let (mut block, mut fills, mut signature) = (blocks.start, 0, None);
        let mut hits = [Hit::default(); MAX_COPY];
        while block < blocks.end {
            let base = u64::from(block) << shift;
            let mut from = range.start.max(base);
            let (file, guess) = (self.descriptor.handle, std::mem::take(&mut next_guess));
            let copy = |source, length| {
                if from + (length as u64) < range.end {
                    next_guess = cache.prefetch(file, from + length as u64);
                }
                #[allow(unsafe_code)]
                // SAFETY: `read_blocks` passes mapped bytes.
                unsafe {
                    buffers.copy((from - range.start) as usize, source, length)
                }
            };
            let bytes = (from - base) as usize..(range.end - base) as usize;
            let Some(hits) = cache.read_blocks(file, block, guess, bytes, &mut hits, copy) else {
                fills += 1;
                self.fill(range, block, fills)?;
                continue;
            };
            for &hit in hits {
                if hit.is_first_use() || self.descriptor.after_last_block != block + 1 {
                    let signature = *signature.get_or_insert_with(|| {
                        self.observer
                            .call_site(self.host, self.streams.current(), self.caller)
                    });
                    self.count_use(hit, block, signature);
                }
                block += 1;
                let to = range.end.min(u64::from(block) << shift);
                if self.descriptor.last_was_hit {
                    self.observer.batch.counts[Count::HitBytes] += to - from;
                }
                from = to;
            }
            fills = 0;
        }
        self.descriptor.declines = 0;
        if is_read_ahead_due(self.streams.current(), cache, self.descriptor) {
            self.with_filler(|filler| filler.read_ahead());
        }
        Ok(())
    }

    #[inline]
    fn count_use(&mut self, hit: Hit, block: u32, signature: Signature) {
        let (descriptor, batch) = (&mut *self.descriptor, &mut self.observer.batch);
        (descriptor.after_last_block, descriptor.last_was_hit) = (block + 1, !hit.is_first_use());
        if hit.is_first_use() {
            batch.counts[Count::Misses] += 1;
            self.streams.current().note_misses(1);
        } else {
            batch.counts[Count::Hits] += 1;
        }
        batch.note_use(
            self.host,
            Use {
                hit,
                file: descriptor.id,
                block,
                signature,
            },
        );
    }

    fn with_filler<T>(&mut self, step: impl FnOnce(&mut Filler) -> T) -> Option<T> {
        let (stream, batch) = (self.streams.current(), &mut self.observer.batch);
        let mut filler = Filler::new(
            self.host,
            self.descriptor,
            stream,
            self.flights,
            batch,
            self.role,
        )?;
        self.host.on_own_stack(|| step(&mut filler))
    }

    #[cold]
    fn fill(&mut self, range: &Range<u64>, block: u32, fills: usize) -> Result<(), Bypass> {
        let (attachment, cache) = (self.attachment, &self.attachment.cache);
        let blocks = blocks_of(cache, range);
        let filled = if cache.is_retired() {
            Some(Err(Bypass::NoCache))
        } else {
            self.with_filler(|filler| {
                // A long read must not put off the look at the memory.
                Growth::watch(attachment, Tick::now());
                filler.miss(&blocks, block)
            })
        };
        match filled.unwrap_or(Err(Bypass::Failed)) {
            Ok(()) if self.descriptor.stamp.size < range.end => Err(Bypass::Changing),
            Ok(()) if fills > MAX_FILLS => Err(Bypass::Busy),
            Err(reason @ (Bypass::Changing | Bypass::Dirty))
                if cache.size_of(self.descriptor.handle).is_none() =>
            {
                self.descriptor.declines += 1;
                Err(reason)
            }
            outcome => outcome,
        }
    }
}

/// The offset may not have been where it was expected. A read is short only at an end that was checked.
#[inline]
fn is_plain(range: &Range<u64>, wanted: usize, size: Size) -> bool {
    let is_at_checked_end = range.end == size.bytes && !size.is_trusted;
    range.end <= size.bytes.min(MAX_OFFSET)
        && (range.end - range.start == wanted as u64 || is_at_checked_end)
}

/// Points the descriptor at the blocks of the version that its stamp names.
#[inline]
fn find_blocks(cache: &Cache, descriptor: &mut Descriptor, coherence: Coherence) {
    let Descriptor { stamp, handle, .. } = *descriptor;
    let is_open = coherence == Coherence::Open;
    if is_open || cache.size_of(handle).is_none() {
        let known = cache.known(stamp.key);
        let is_open = is_open && !cache.may_be_mapped(stamp.key);
        let usable = known.filter(|known| known.stamp == stamp && (is_open || !known.adopted));
        descriptor.handle = usable.map_or(FileHandle::default(), |known| known.handle);
        // libc replaces the first three descriptors without telling a hook.
        descriptor.is_trusted = is_open && descriptor.number() > 2 && are_closes_seen();
    }
}

#[inline]
fn blocks_of(cache: &Cache, bytes: &Range<u64>) -> Range<u32> {
    let shift = cache.block_size().trailing_zeros();
    (bytes.start >> shift) as u32..((bytes.end - 1) >> shift) as u32 + 1
}
