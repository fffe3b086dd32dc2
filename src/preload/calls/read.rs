//! The life of a read: look the descriptor up, choose the tier, serve, observe.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pcc_cache::counters::{Bypass, Job};
use pcc_system::clock::Tick;
use pcc_trace::native::Way;
use rustix::fs::{SeekFrom, seek};

use super::state::{State, Thread, with_state};
use crate::files::descriptor::{Admission, Descriptor, Kind, MAX_OFFSET};
use crate::files::numbers::ticket;
use crate::observe::signature::Caller;
use crate::runtime::buffers::Buffers;
use crate::runtime::process::attachment::Attachment;
use crate::runtime::process::{Host, Process};
use crate::runtime::symbols::set_errno;
use crate::runtime::thread::Mark;
use crate::tiers::call::{Answer, Role, Start};
use crate::tiers::choice::Tier;
use crate::tiers::segment::reader::Reader;

#[derive(Clone, Copy)]
struct Call {
    number: i32,
    start: Start,
    /// Zero if it is not known.
    length: usize,
    caller: Caller,
}

/// Answers a read from the segment, or else by `real`. `buffers` is `None` if the arguments are odd.
#[inline(always)]
pub fn read(
    number: i32,
    buffers: Option<Buffers>,
    start: Start,
    real: impl FnOnce() -> isize,
) -> isize {
    let length = buffers.as_ref().map_or(0, |buffers| buffers.length);
    answer(
        number,
        buffers.ok_or(Bypass::Arguments),
        start,
        length,
        real,
    )
}

/// Follows a call in which the kernel moves up to `length` bytes out of a file by itself.
#[inline(always)]
pub fn transfer(number: i32, start: Start, length: usize, real: impl FnOnce() -> isize) -> isize {
    answer(number, Err(Bypass::Transfer), start, length, real)
}

#[inline]
pub fn is_of_a_file(number: i32) -> bool {
    let is_file = |host: &Host, state: &mut State| {
        Some(
            state
                .descriptors
                .glance_at(number, host, Tick::now())?
                .0
                .kind
                != Kind::Other,
        )
    };
    Thread::current()
        .is_some_and(|thread| quiet_hint(thread, number).load(Relaxed) == ticket(number))
        || with_state(is_file) == Some(Some(true))
}

/// How many bytes one transfer out of this descriptor should move at most.
pub fn portion(number: i32) -> Option<usize> {
    with_state(|host, state| {
        let now = Tick::now();
        state
            .descriptors
            .look_up(number, host, now)
            .filter(|(descriptor, _)| descriptor.is_steerable())?;
        state.attachment(host, now)?;
        state.follower.portion()
    })?
}

#[inline(always)]
fn answer(
    number: i32,
    buffers: Result<Buffers, Bypass>,
    start: Start,
    length: usize,
    real: impl FnOnce() -> isize,
) -> isize {
    let Some(thread) = Thread::current() else {
        return real();
    };
    let call = Call {
        number,
        start,
        length,
        caller: Caller::here(),
    };
    if buffers.is_ok() && quiet_hint(thread, number).load(Relaxed) == ticket(number) {
        let result = real();
        end_quiet(thread, &call, result.max(0) as u64);
        return result;
    }
    // The kernel answers with the state let go: the thread may be cancelled there.
    match begin(thread, &call, buffers) {
        Answer::Ignore => real(),
        Answer::Pass(reason) => {
            let result = real();
            end_passed(&call, reason, result.max(0) as u64);
            result
        }
        Answer::Done(Ok(bytes), _) => (bytes.end - bytes.start) as isize,
        Answer::Done(Err(error), _) => set_errno(error.raw_os_error()),
    }
}

/// Holds the descriptor's ticket while its reads are *quiet*: the kernel's, with nothing to do first.
#[inline(always)]
fn quiet_hint(thread: &Thread, number: i32) -> &AtomicU64 {
    &thread.hints[number as usize % thread.hints.len()]
}

#[inline(never)]
fn begin(thread: &'static Thread, call: &Call, buffers: Result<Buffers, Bypass>) -> Answer {
    let mut mark = Mark::default();
    let Some(entered) = thread.enter(&mut mark) else {
        Process::get().inspect(|process| process.count_bypass(Bypass::Nested));
        return Answer::Ignore;
    };
    let (host, state, now) = (&entered.host, &mut *entered.state, Tick::now());
    let Some(is_fresh) = look_up(host, state, call, now) else {
        return Answer::Ignore;
    };
    let answer = match choose(host, state, call, buffers, now) {
        Ok(chosen) => serve(host, state, call, chosen, is_fresh),
        Err(reason) => Answer::Pass(reason),
    };
    match &answer {
        Answer::Done(bytes, reason) => observe(
            host,
            state,
            call,
            bytes.clone().unwrap_or_default(),
            *reason,
            reason.is_some(),
        ),
        Answer::Pass(reason) => {
            prepare_kernel(host, state, call);
            if *reason == Some(Bypass::Resident) && is_quiet(host, state, call) {
                quiet_hint(thread, call.number).store(ticket(call.number), Relaxed);
            }
        }
        Answer::Ignore => {}
    }
    answer
}

#[inline]
fn is_quiet(host: &Host, state: &mut State, call: &Call) -> bool {
    let descriptor = state.descriptors.record(call.number);
    descriptor.admission == Admission::Refused
        && !descriptor.filesystem.is_uncounted()
        && !state.follower.is_tracking()
        && host.settings.trace.is_none()
}

/// Anything but a readable regular file goes to libc. Says whether the stamp was taken just now.
#[inline]
fn look_up(host: &Host, state: &mut State, call: &Call, now: Tick) -> Option<bool> {
    let (descriptor, is_fresh) = state.descriptors.glance_at(call.number, host, now)?;
    (descriptor.kind != Kind::Other && descriptor.is_readable).then_some(is_fresh)
}

/// A read for the segment.
struct Chosen<'a> {
    attachment: &'static Attachment,
    buffers: Buffers<'a>,
    role: Role,
}

/// Either the segment serves the read, or this says why the kernel does.
#[inline]
fn choose<'a>(
    host: &Host,
    state: &mut State,
    call: &Call,
    buffers: Result<Buffers<'a>, Bypass>,
    now: Tick,
) -> Result<Chosen<'a>, Option<Bypass>> {
    let descriptor = state.descriptors.record(call.number);
    let obstacle = descriptor.obstacle();
    if !descriptor.is_steerable() {
        return Err(obstacle);
    }
    let attachment = state.attachment(host, now);
    let (buffers, attachment) = (
        obstacle.map_or(buffers, Err)?,
        attachment.ok_or(Bypass::NoCache)?,
    );
    let descriptor = state.descriptors.record(call.number);
    let bytes = descriptor
        .expected_range(call.start.offset(), call.length)
        .ok_or(Bypass::Arguments)?;
    match state
        .chooser
        .choose(host, &attachment.cache, descriptor, &bytes, || {
            state.follower.orders()
        }) {
        Tier::Segment(role) => {
            let exact = state.descriptors.look_up(call.number, host, now);
            exact
                .filter(|(descriptor, _)| descriptor.kind == Kind::File && descriptor.is_readable)
                .ok_or(Bypass::Arguments)?;
            let obstacle = state.descriptors.place(call.number, host, now).obstacle();
            let chosen = Chosen {
                attachment,
                buffers,
                role,
            };
            obstacle.map_or(Ok(chosen), |reason| Err(Some(reason)))
        }
        Tier::Kernel => Err((bytes.start < descriptor.stamp.size).then_some(Bypass::Resident)),
    }
}

#[inline]
fn serve(
    host: &Host,
    state: &mut State,
    call: &Call,
    mut chosen: Chosen,
    is_fresh: bool,
) -> Answer {
    state.follower.stand_back();
    let mut reader = Reader {
        host,
        attachment: chosen.attachment,
        descriptor: state.descriptors.record(call.number),
        streams: &mut state.streams,
        flights: &mut state.flights,
        observer: &mut state.observer,
        caller: call.caller,
        role: chosen.role,
    };
    reader.serve(&mut chosen.buffers, call.start, is_fresh)
}

#[inline]
fn prepare_kernel(host: &Host, state: &mut State, call: &Call) {
    if state.descriptors.record(call.number).is_steerable() {
        state.with_follower(host, |follower, parts| {
            follower.before(parts, call.number, call.start.offset(), call.length)
        });
    }
}

/// The same whoever served the bytes: the counters, the job's ledger, the trace.
#[inline(always)]
fn observe(
    host: &Host,
    state: &mut State,
    call: &Call,
    bytes: Range<u64>,
    reason: Option<Bypass>,
    is_kernels: bool,
) {
    state
        .observer
        .batch
        .count_read(bytes.end - bytes.start, reason);
    if bytes.is_empty() || bytes.end > MAX_OFFSET {
        return;
    }
    let descriptor = state.descriptors.record(call.number);
    descriptor.last_end = bytes.end;
    if descriptor.filesystem.is_uncounted() {
        state.observer.batch.counts[Job::Uncounted] += 1;
    }
    if !is_kernels {
        let (file, has_missed) = (descriptor.name(), !descriptor.last_was_hit);
        state.with_follower(host, |follower, parts| {
            follower.note_served(parts, file, &bytes, has_missed)
        });
    } else if descriptor.is_steerable() && state.follower.wants(host, descriptor, &bytes) {
        let signature =
            state
                .observer
                .call_site(host, state.follower.follow(descriptor, &bytes), call.caller);
        state.with_follower(host, |follower, parts| {
            follower.after(parts, call.number, &bytes, signature)
        });
    }
    if host.settings.trace.is_some() {
        record(host, state, call, bytes, reason, is_kernels);
    }
}

#[cold]
fn record(
    host: &Host,
    state: &mut State,
    call: &Call,
    bytes: Range<u64>,
    reason: Option<Bypass>,
    is_kernels: bool,
) {
    let descriptor = &*state.descriptors.record(call.number);
    let way = match (reason, descriptor.obstacle()) {
        (Some(Bypass::Transfer), _) => Way::KernelCopy,
        (_, Some(Bypass::OwnDirect)) => Way::Direct,
        (_, Some(_)) => Way::Other,
        (_, None) => {
            let stream = if is_kernels {
                state.follower.stream()
            } else {
                state.streams.current()
            };
            return state
                .observer
                .record_read(host, descriptor, stream, bytes, call.caller);
        }
    };
    state
        .observer
        .record_unseen(host, descriptor, bytes.end - bytes.start, way);
}

#[inline(never)]
fn end_passed(call: &Call, reason: Option<Bypass>, length: u64) {
    with_state(|host, state| observe_passed(host, state, call, reason, length));
}

/// At each tick the hint is withdrawn, so that the next read is looked at in full.
#[inline(never)]
fn end_quiet(thread: &'static Thread, call: &Call, length: u64) {
    let mut mark = Mark::default();
    let Some(entered) = thread.enter(&mut mark) else {
        Process::get().inspect(|process| process.count_bypass(Bypass::Nested));
        return;
    };
    let (host, state, now) = (&entered.host, &mut *entered.state, Tick::now());
    let found = look_up(host, state, call, now);
    if found != Some(false) || state.follower.is_tracking() {
        quiet_hint(thread, call.number).store(0, Relaxed);
        state.attachment(host, now);
    }
    if found.is_some() {
        observe_passed(
            host,
            state,
            call,
            (length > 0).then_some(Bypass::Resident),
            length,
        );
    }
}

#[inline(always)]
fn observe_passed(
    host: &Host,
    state: &mut State,
    call: &Call,
    reason: Option<Bypass>,
    length: u64,
) {
    let descriptor = state.descriptors.record(call.number);
    if let Start::Current = call.start {
        descriptor.position = match host.settings.trace {
            Some(_) => exact_position(descriptor),
            None => descriptor.position.saturating_add(length),
        };
    }
    let start = call
        .start
        .offset()
        .unwrap_or(descriptor.position.saturating_sub(length));
    observe(
        host,
        state,
        call,
        start..start.saturating_add(length),
        reason,
        true,
    );
}

/// A trace needs more than a guess.
#[cold]
fn exact_position(descriptor: &Descriptor) -> u64 {
    seek(descriptor.file(), SeekFrom::Current(0)).unwrap_or(descriptor.position)
}
