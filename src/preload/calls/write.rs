//! Calls that change a file. They go to the kernel as they are; the cache is only told.
//!
//! `strict` readers see every change by its ctime, so nothing is told until somebody uses `open`
//! coherence on the cache.

use std::ops::Range;

use libc::iovec;
use pcc_cache::{Cache, FileKey};
use pcc_system::clock::Tick;
use rustix::fs::{SeekFrom, seek};

use super::state::Thread;
use crate::files::descriptor::{Descriptor, Kind, doubt_all};
use crate::runtime::buffers::read_vectors;
use crate::runtime::config;
use crate::runtime::own_stack::BlockedSignals;
use crate::runtime::process::Host;
use crate::runtime::process::attachment::MAPPED;
use crate::runtime::symbols::without_cancellation;
use crate::runtime::thread::Mark;

/// What a call is about to do to a file.
#[derive(Clone, Copy)]
pub enum Change {
    WriteAt {
        offset: u64,
        length: u64,
    },
    /// A write at the file offset.
    Write {
        length: u64,
    },
    Append,
    Resize {
        size: u64,
    },
    /// Anything from this byte on may change. `u64::MAX` is for a call that changes no data.
    From {
        offset: u64,
    },
}

/// The calling thread, for telling the cache about files.
#[derive(Clone, Copy)]
pub struct Teller {
    thread: &'static Thread,
    host: Host,
}

impl Teller {
    #[inline]
    pub fn get() -> Option<Self> {
        let thread = Thread::current()?;
        Some(Self {
            thread,
            host: Host::new(&thread.stack)?,
        })
    }

    /// What the number names, if that is a file that may be cached. Works in a signal handler too.
    #[inline]
    pub fn file(self, number: i32) -> Option<Descriptor> {
        let (host, now) = (&self.host, Tick::now());
        let is_file = |descriptor: &Descriptor| descriptor.kind == Kind::File;
        match self.thread.enter(&mut Mark::default()) {
            Some(entered) => entered
                .state
                .descriptors
                .look_up(number, host, now)
                .map(|(record, _)| &*record)
                .filter(|record| is_file(record))
                .copied(),
            None => Descriptor::once(number, host, now).filter(is_file),
        }
    }

    /// The same file, with the stamp that the segment knows it by.
    fn placed(self, mut descriptor: Descriptor) -> Descriptor {
        let (host, now, number) = (&self.host, Tick::now(), descriptor.number());
        if let Some(entered) = self.thread.enter(&mut Mark::default()) {
            let descriptors = &mut entered.state.descriptors;
            let record = descriptors.record(number);
            if record.kind == Kind::File && record.opening == descriptor.opening {
                return *descriptors.place(number, host, now);
            }
        }
        descriptor.place_once(host, now);
        descriptor
    }

    /// The cache, if there is one.
    pub fn cache(self) -> Option<&'static Cache> {
        Some(&self.host.attachment(Tick::now(), false)?.cache)
    }

    pub fn forget(self, key: FileKey) {
        if let Some(cache) = self.cache().filter(|cache| cache.may_know(key)) {
            self.host.stack.run(|| cache.forget(key));
        }
    }

    /// Gives up the blocks that lie wholly in a range. The file has not changed, so this may fail.
    pub fn evict(self, key: FileKey, bytes: Range<u64>) {
        let Some(cache) = self.cache().filter(|cache| cache.known(key).is_some()) else {
            return;
        };
        let size = cache.block_size() as u64;
        let [first, end] = [bytes.start.div_ceil(size), bytes.end / size]
            .map(|block| block.min(u32::MAX.into()) as u32);
        if first < end {
            self.host.stack.run(|| {
                cache
                    .lock()
                    .map(|mut locked| locked.forget_blocks(key, (first, end - 1)))
            });
        }
    }

    /// Stores through a shared mapping of the file will reach no hook.
    pub fn mark_mapped(self, key: FileKey) {
        MAPPED.insert(key);
        // The mapping may outlast any number of later readers, so the mark needs a cache to be in.
        let create = config::is_open_coherence();
        if let Some(attachment) = self.host.attachment(Tick::now(), create) {
            self.host.stack.run(|| attachment.cache.mark_mapped(key));
        }
    }

    /// Runs a call between the two halves of the protocol of `open` coherence.
    fn announced(
        self,
        cache: &Cache,
        descriptor: &Descriptor,
        change: Change,
        real: impl FnOnce() -> isize,
    ) -> (isize, bool) {
        // Neither a handler's `siglongjmp` nor a cancellation may come between the halves.
        let Some(signals) = BlockedSignals::new() else {
            return (real(), false);
        };
        let (file, stack) = (descriptor.file(), self.host.stack);
        let position = || seek(file, SeekFrom::Current(0)).ok();
        let begin = || {
            // Only a block that the policy has is brought up to date, and databases write what they have just read.
            if let Some(entered) = self.thread.enter(&mut Mark::default())
                && entered.state.observer.batch.has_uses()
            {
                entered.state.observer.batch.flush(&entered.host, true);
            }
            let stamp = descriptor
                .look()
                .filter(|stamp| stamp.key == descriptor.stamp.key)?;
            let span = |offset: u64, length| Some(offset..offset.saturating_add(length));
            let bytes = match change {
                Change::WriteAt { .. } | Change::Write { .. } if descriptor.is_appending => {
                    span(stamp.size, u64::MAX)
                }
                Change::WriteAt { offset, length } => span(offset, length),
                Change::Write { length } => span(position()?, length),
                Change::Append => span(stamp.size, u64::MAX),
                Change::Resize { size } => span(size.min(stamp.size), u64::MAX),
                Change::From { offset } => span(offset, u64::MAX),
            }?;
            Some((
                cache.begin_write(&stamp, bytes.clone(), || descriptor.look())?,
                bytes,
            ))
        };
        let Some((writing, bytes)) = stack.run_blocked(&signals, begin).flatten() else {
            return (real(), false);
        };
        let result = without_cancellation(real);
        let finish = || {
            let has_known_place = bytes.end != u64::MAX;
            let written = bytes.start
                ..bytes.start
                    + if has_known_place {
                        result.max(0) as u64
                    } else {
                        0
                    };
            // Somebody who shares the offset may have moved it, and the write with it.
            let has_moved = has_known_place
                && matches!(change, Change::Write { .. })
                && position() != Some(written.end);
            let look = || descriptor.look().filter(|_| !has_moved);
            // The program's buffer will not do: another thread may have changed it since.
            writing.finish(written, look, |offset, buffer| {
                !descriptor.is_direct && read_back(descriptor, offset, buffer)
            });
        };
        (result, stack.run_blocked(&signals, finish).is_some())
    }
}

#[allow(unsafe_code)]
fn read_back(descriptor: &Descriptor, offset: u64, buffer: &mut [u8]) -> bool {
    let part = iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    // SAFETY: the part is `buffer`.
    unsafe {
        read_vectors(descriptor.file(), &[part], offset, libc::RWF_NOWAIT) == Ok(buffer.len())
            && descriptor.is_same_opening()
    }
}

/// Makes a call that changes a file and cannot block for long.
#[inline]
pub fn change(number: i32, change: Change, real: impl FnOnce() -> isize) -> isize {
    let Some(teller) = Teller::get() else {
        let result = real();
        changed_untold();
        return result;
    };
    let Some(descriptor) = teller
        .file(number)
        .filter(|descriptor| descriptor.is_writable)
    else {
        return real();
    };
    // A remote file's times move only when the daemon is asked.
    let is_remote = descriptor.filesystem.is_remote();
    let mut real = Some(real);
    let mut call = || real.take().map_or(0, |real| real());
    let announce = || {
        let cache = teller
            .cache()
            .filter(|cache| cache.has_open_users() && !is_remote)?;
        let placed = teller.placed(descriptor);
        let (result, is_told) = teller.announced(cache, &placed, change, &mut call);
        Some((result, is_told.then_some(cache)))
    };
    let (result, told) = teller
        .thread
        .work(announce)
        .flatten()
        .unwrap_or_else(|| (call(), None));
    // The cache may have been replaced, or got its first `open` user, during the call. And a direct
    // write is the one kind that a fill cannot wait for.
    teller.thread.work(|| {
        if let Some(cache) = teller
            .cache()
            .filter(|cache| cache.has_open_users() || descriptor.is_direct || is_remote)
            && !told.is_some_and(|told| std::ptr::eq(told, cache))
        {
            teller.forget(descriptor.stamp.key);
        }
    });
    result
}

/// On a signal stack that is nearly used up, at least the process itself must look again.
#[cold]
fn changed_untold() {
    if config::is_open_coherence() {
        doubt_all();
    }
}

/// After a call that has changed a file in some other way.
pub fn changed(number: i32) {
    let Some(teller) = Teller::get() else {
        return changed_untold();
    };
    if let Some(descriptor) = teller.file(number) {
        teller.forget(descriptor.stamp.key);
    }
}
