//! The life of a mapping of a file, and the calls that the watcher must not be there for.

use std::ffi::c_int;
use std::ops::Range;

use pcc_system::PAGE;
use pcc_system::clock::Tick;
use pcc_system::page_cache::mincore;
use pcc_system::text::PathText;
use pcc_trace::native::Way;

use super::hints::unseen;
use super::state::{Thread, with_state};
use super::write::Teller;
use crate::files::descriptor::{Descriptor, Kind, MAX_OFFSET, with_path};
use crate::observe::signature::Caller;
use crate::runtime::allocator::Zeroed;
use crate::runtime::config;
use crate::runtime::process::Host;
use crate::runtime::sandbox::{self, Optional};
use crate::tiers::mapped::{Mapping, Origin, watcher};

/// A smaller mapping is left to the kernel.
const LEAST_BYTES: u64 = 1 << 20;

/// The arguments of `mmap`.
#[derive(Clone, Copy)]
pub struct Request {
    pub address: usize,
    pub length: usize,
    pub protection: c_int,
    pub flags: c_int,
    pub number: c_int,
    pub offset: i64,
}

fn span(address: usize, length: usize) -> Range<usize> {
    address..address.saturating_add(length.div_ceil(PAGE).saturating_mul(PAGE))
}

/// Runs a step on our own stack, unless this is the child of a `vfork`.
fn in_process<T>(step: impl FnOnce(&Host) -> Option<T>) -> Option<T> {
    let host = Host::new(&Thread::current()?.stack)?;
    host.on_own_stack(|| host.process.is_caller().then(|| step(&host))?)?
}

/// `real` returns the address, unless it fails.
#[inline(always)]
pub fn map(request: Request, real: impl FnOnce() -> Option<usize>) -> Option<usize> {
    if request.flags & libc::MAP_FIXED != 0 {
        before_unmap(request.address, request.length);
    }
    if request.flags & libc::MAP_ANONYMOUS != 0 {
        return real();
    }
    tell_segment(&request);
    let address = real()?;
    if is_worth_watching(&request) {
        watch(&request, address, Caller::here());
    }
    Some(address)
}

/// Reading in more than fits only pushes out the start, which the program will want first.
#[inline]
pub fn populates_in_vain(request: &Request) -> bool {
    let outgrows = || {
        let descriptor = Teller::get()?.file(request.number).filter(is_watchable)?;
        let bytes = descriptor.stamp.size.saturating_sub(request.offset as u64);
        in_process(|_| watcher::exceeds_memory(bytes.min(request.length as u64)).then_some(()))
    };
    request.flags & (libc::MAP_POPULATE | libc::MAP_ANONYMOUS) == libc::MAP_POPULATE
        && is_worth_watching(request)
        && outgrows().is_some()
}

fn tell_segment(request: &Request) -> Option<()> {
    if config::active()?.trace.is_some() {
        unseen(request.number, request.length as u64, Way::Mmap);
    }
    // `mprotect` can make it writable later, whatever it is now.
    let teller = Teller::get().filter(|_| request.flags & libc::MAP_SHARED != 0)?;
    let descriptor = teller.file(request.number);
    teller.mark_mapped(descriptor.filter(|file| file.is_writable)?.stamp.key);
    None
}

/// Code, locked pages and pages that are written back are the kernel's.
fn is_worth_watching(request: &Request) -> bool {
    let is_written =
        request.flags & libc::MAP_SHARED != 0 && request.protection & libc::PROT_WRITE != 0;
    request.length as u64 >= LEAST_BYTES
        && request.protection & (libc::PROT_READ | libc::PROT_EXEC) == libc::PROT_READ
        && request.flags & libc::MAP_LOCKED == 0
        && !is_written
        && config::active().is_some_and(|settings| settings.maps && settings.spill)
}

/// The watcher goes by the kernel's count of bytes from disk, and must never wait for a server.
fn is_watchable(descriptor: &Descriptor) -> bool {
    descriptor.kind == Kind::File && descriptor.is_steerable() && !descriptor.filesystem.is_remote()
}

fn pages_of(bytes: Range<u64>) -> Option<Range<u32>> {
    (bytes.end <= MAX_OFFSET / 2 && bytes.end.saturating_sub(bytes.start) >= LEAST_BYTES)
        .then(|| (bytes.start / PAGE as u64) as u32..bytes.end.div_ceil(PAGE as u64) as u32)
}

#[inline(never)]
fn watch(request: &Request, address: usize, caller: Caller) -> Option<()> {
    with_state(|host, state| {
        let now = Tick::now();
        let (descriptor, _) = state.descriptors.look_up(request.number, host, now)?;
        (is_watchable(descriptor) && descriptor.refresh()).then_some(())?;
        let (descriptor, start) = (*descriptor, u64::try_from(request.offset).ok()?);
        let size = descriptor.stamp.size;
        let pages = pages_of(start..size.min(start.saturating_add(request.length as u64)))?;
        // The call stack is described to the cache.
        state.attachment(host, now)?;
        let origin = Origin {
            file: descriptor.name(),
            id: descriptor.id,
            opening: descriptor.opening,
            size,
            signature: state.observer.signature(host, caller),
        };
        host.on_own_stack(|| {
            host.process.is_caller().then_some(())?;
            let file = descriptor.file();
            let mut mapping = with_path(file, |path| Mapping::new(origin, path, address, pages))??;
            // No page far past the end is resident, whatever `mincore` tells a stranger to the file.
            let beyond = (size + LEAST_BYTES * 4).next_multiple_of(PAGE as u64);
            if sandbox::allows(host.settings, Optional::Mincore)
                && mincore(file, &(beyond..beyond + 1)) == Some(0)
            {
                mapping.find_warm();
            }
            watcher::add(host, mapping)
        })?
    })?
}

#[inline]
pub fn before_unmap(address: usize, length: usize) {
    let gone = span(address, length);
    if watcher::may_watch(&gone) && address.is_multiple_of(PAGE) {
        in_process(|host| watcher::remove(host, &gone, |_, _, _| {}));
    }
}

/// `real` is `mremap`, and returns the new address unless it fails.
pub fn remap(
    address: usize,
    lengths: [usize; 2],
    real: impl FnOnce() -> Option<usize>,
) -> Option<usize> {
    match watcher::may_watch(&span(address, lengths[0])) {
        true => move_watched(address, lengths, real),
        false => real(),
    }
}

#[inline(never)]
fn move_watched(
    address: usize,
    lengths: [usize; 2],
    real: impl FnOnce() -> Option<usize>,
) -> Option<usize> {
    let ([old_length, new_length], mut moved) = (lengths, None);
    in_process(|host| {
        watcher::remove(host, &span(address, old_length), |origin, path, page| {
            moved = Zeroed::copy_of(path).map(|path| (origin, path, u64::from(page) * PAGE as u64));
        })
    });
    let result = real();
    if let Some((origin, path, start)) = moved {
        let (address, length) =
            result.map_or((address, old_length), |address| (address, new_length));
        in_process(|host| {
            // A mapping usually grows because its file has.
            let stat = rustix::fs::stat(PathText::of(&path).path()).ok();
            let stat = stat.filter(|stat| stat.st_ino == origin.file.inode);
            let size = stat.map_or(origin.size, |stat| stat.st_size as u64);
            let pages = pages_of(start..size.min(start.saturating_add(length as u64)))?;
            watcher::add(
                host,
                Mapping::new(Origin { size, ..origin }, &path, address, pages)?,
            )
        });
    }
    result
}

/// Makes a call that needs the process to have one thread, or that should hold for all of them. A new
/// watcher then takes after the caller.
pub fn without_watcher<T>(real: impl FnOnce() -> T) -> T {
    let is_paused = watcher::may_run() && in_process(|_| watcher::pause()).is_some();
    let result = real();
    if is_paused {
        in_process(watcher::resume);
    }
    result
}

/// It comes back at the process's next read or mapping, if it is still needed.
pub fn end_watcher() {
    if watcher::exists() {
        in_process(watcher::wind_up);
    }
}

/// A program that signals each of its threads may wait for all to answer, and the watcher never would.
pub fn before_signal_to(thread: u32) {
    if watcher::has_id(thread) {
        end_watcher();
    }
}

/// The process goes on after its report.
pub fn go_on() {
    if watcher::exists() {
        in_process(|host| watcher::consider(host, Tick::now()));
    }
}
