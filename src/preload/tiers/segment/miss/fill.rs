//! Reading into reserved slots while the caller waits.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use libc::iovec;
use pcc_cache::counters::{Buffered, Bypass, Count, Job};
use pcc_cache::{Cache, FileHandle, Locked, MAX_RUN, Note, Obstacle, Run, Span};
use pcc_system::clock::Tick;
use pcc_system::page_cache;
use rustix::io::Errno;

use super::{Filler, handle_for};
use crate::files::descriptor::with_path;
use crate::files::filesystem::Filesystem;
use crate::runtime::buffers::read_vectors;
use crate::runtime::sandbox::{self, Optional};
use crate::tiers::call::Role;
use crate::tiers::memory;
use crate::tiers::segment::reads_in_flight::Requested;
use crate::tiers::segment::source::{Plan, Source};
use crate::tiers::segment::writers;

impl Filler<'_> {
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

    /// An adopted stamp is from one of our own writes, and those keep fills out of their own range.
    pub(super) fn rule_out_writers(&mut self) -> Result<(), Bypass> {
        if self.is_adopted() {
            return Ok(());
        }
        let settings = self.host.settings;
        writers::rule_out(settings, self.descriptor, || {
            self.flights.empty_ring(settings, self.batch)
        })
    }

    /// The flags for a direct read that is to end no earlier than the writes under way. On ext4 it
    /// fails in place of waiting for them.
    pub(super) fn ready_direct_read(&mut self) -> Result<i32, Bypass> {
        match self.descriptor.filesystem {
            Filesystem::Ext4 => Ok(libc::RWF_NOWAIT),
            _ => self.rule_out_writers().map(|()| 0),
        }
    }

    /// Reserves slots for a start of `bytes`, and shortens them to that. The run stays empty if
    /// somebody else has got to the first block. It is lent, as moving one costs more than a hit.
    pub(super) fn reserve(
        &mut self,
        bytes: &mut Range<u64>,
        bridged: u32,
        run: &mut Run,
    ) -> Result<(), Bypass> {
        let cache = self.cache;
        let span = Span {
            first: (bytes.start / self.block_size()) as u32,
            blocks: (bytes.end - bytes.start).div_ceil(self.block_size()) as u32,
            bridged,
        };
        let job = memory::job(Tick::now()).ok_or(Bypass::NoRoom)?;
        let room = cache.room_for(job);
        self.growth
            .with_growth(cache, span.blocks, room, |growth| {
                let mut locked = cache.lock().ok_or(Bypass::Busy)?;
                // The policy should know the latest references before it chooses victims.
                self.batch.flush_under(self.host, &mut locked);
                self.bind(&mut locked)?;
                locked.discard_unused(self.descriptor.handle, self.stream.sweep());
                let (granted, was_full) = (*growth, !cache.has_empty_slots(1));
                let reserved = locked.reserve(self.descriptor.handle, span, growth, run);
                if *growth < granted {
                    locked.charge(job, granted - *growth);
                }
                if self.role == Role::Alone && was_full && *growth == granted {
                    self.batch.counts[Job::Unestimated] +=
                        u64::from(run.blocks()) * self.block_size();
                }
                match reserved {
                    Ok(()) | Err(Obstacle::Present | Obstacle::Filling) => Ok(()),
                    Err(Obstacle::Writing | Obstacle::Forgotten) => Err(Bypass::Changing),
                    Err(Obstacle::NoRoom) if self.growth.has_yielded(cache) => Err(Bypass::Yielded),
                    Err(Obstacle::NoRoom) => Err(Bypass::NoRoom),
                }
            })?;
        self.growth.offer_huge_pages(cache, run, room);
        if !cache.prepare(run) {
            cache.abandon(run);
            self.growth.stop_growing();
            return Err(Bypass::NoRoom);
        }
        bytes.end = bytes
            .end
            .min(bytes.start + u64::from(run.blocks()) * self.block_size());
        Ok(())
    }

    /// Reads into a run, and says whether it got exactly the bytes that the stamp promised.
    #[allow(unsafe_code)]
    fn read_run(
        &self,
        file: BorrowedFd,
        run: &Run,
        bytes: &Range<u64>,
        flags: i32,
    ) -> rustix::io::Result<bool> {
        // SAFETY: the run's slots are ours to write.
        let length = with_vectors(self.cache, run, |parts| unsafe {
            read_vectors(file, parts, bytes.start, flags)
        })?;
        Ok(length as u64 == bytes.end - bytes.start)
    }

    fn finish(
        &self,
        run: &mut Run,
        bytes: &Range<u64>,
        outcome: rustix::io::Result<bool>,
    ) -> Result<u32, Bypass> {
        let end = run.first_block + run.blocks();
        if outcome != Ok(true) || !self.descriptor.is_same_opening() {
            self.cache.abandon(run);
            return Err(match outcome {
                Err(Errno::AGAIN) => Bypass::Changing,
                _ => Bypass::Failed,
            });
        }
        self.cache.publish(run, (bytes.end - bytes.start) as usize);
        Ok(end)
    }

    pub(super) fn count_disk_read(&mut self, bytes: &Range<u64>, buffered: Option<Buffered>) {
        let counts = &mut self.batch.counts;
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
        page_cache::request(file, bytes);
        let outcome = self.read_run(file, run, bytes, 0);
        page_cache::drop_pages(file, bytes);
        self.count_disk_read(bytes, Some(reason));
        outcome
    }

    /// Carries a plan out, and returns the block after the last one filled.
    pub(super) fn fill(
        &mut self,
        Plan {
            source,
            mut bytes,
            may_buffer,
            bridged,
        }: Plan,
    ) -> Result<u32, Bypass> {
        let flags = match source {
            Source::Direct(_) => self.ready_direct_read()?,
            Source::Remote => 0,
            _ => self.rule_out_writers().map(|()| 0)?,
        };
        let mut run = Run::default();
        self.reserve(&mut bytes, bridged, &mut run)?;
        if run.blocks() == 0 {
            return Ok(run.first_block);
        }
        let outcome = match source {
            Source::Direct(direct) => match self.read_run(direct.as_fd(), &run, &bytes, flags) {
                Err(Errno::INVAL | Errno::OPNOTSUPP)
                    if may_buffer && self.rule_out_writers().is_ok() =>
                {
                    self.read_buffered(&run, &bytes, Buffered::Refused)
                }
                outcome => outcome.inspect(|_| self.count_disk_read(&bytes, None)),
            },
            Source::Buffered(reason) => self.read_buffered(&run, &bytes, reason),
            Source::Remote => {
                self.count_disk_read(&bytes, None);
                let read = || self.read_run(self.descriptor.file(), &run, &bytes, 0);
                match sandbox::allows(self.host.settings, Optional::SignalAction) {
                    true => self.host.stack.killably(read),
                    false => read(),
                }
            }
            Source::Kernel => {
                self.batch.counts[Count::KernelBytes] += bytes.end - bytes.start;
                self.read_run(self.descriptor.file(), &run, &bytes, 0)
            }
        };
        self.finish(&mut run, &bytes, outcome)
    }

    /// Takes blocks that were requested earlier out of the page cache.
    pub(super) fn collect(&mut self, first: u32, requested: Requested) -> Result<u32, Bypass> {
        let file = self.descriptor.file();
        let span = self.span_of(first..requested.blocks.end);
        let mut bytes = self.bytes_of(&(first..span.end()));
        let mut run = Run::default();
        self.reserve(&mut bytes, span.bridged, &mut run)?;
        let outcome = self.read_run(file, &run, &bytes, 0);
        let end = self.finish(&mut run, &bytes, outcome)?;
        page_cache::drop_pages(
            file,
            &self.bytes_of(&(requested.blocks.start..end.max(first + 1))),
        );
        if end < requested.blocks.end {
            self.flights.add_request(Requested {
                blocks: end..requested.blocks.end,
                ..requested
            });
        }
        Ok(end)
    }
}

pub(super) fn with_vectors<T>(cache: &Cache, run: &Run, with: impl FnOnce(&[iovec]) -> T) -> T {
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
