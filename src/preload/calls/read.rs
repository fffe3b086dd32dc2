//! The life of a read.

use std::ops::Range;

use pcc_cache::counters::Bypass;
use pcc_system::clock::Tick;
use pcc_trace::native::Way;
use rustix::fs::{SeekFrom, seek};

use super::state::{State, Thread, with_state};
use crate::files::descriptor::{Descriptor, Kind};
use crate::observe::signature::Caller;
use crate::runtime::buffers::Buffers;
use crate::runtime::process::{Host, Process};
use crate::runtime::symbols::set_errno;
use crate::runtime::thread::Mark;
use crate::tiers::call::{Answer, Start};
use crate::tiers::segment::reader::Reader;

#[derive(Clone, Copy)]
struct Call {
    number: i32,
    start: Start,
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
    let Some(thread) = Thread::current() else {
        return real();
    };
    let call = Call {
        number,
        start,
        caller: Caller::here(),
    };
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

#[inline(never)]
fn begin(thread: &'static Thread, call: &Call, buffers: Option<Buffers>) -> Answer {
    let mut mark = Mark::default();
    let Some(entered) = thread.enter(&mut mark) else {
        Process::get().inspect(|process| process.count_bypass(Bypass::Nested));
        return Answer::Ignore;
    };
    let (host, state, now) = (&entered.host, &mut *entered.state, Tick::now());
    let (mut buffers, is_fresh) = match look_up(host, state, call.number, buffers, now) {
        Ok(found) => found,
        Err(answer) => return answer,
    };
    let answer = serve(host, state, call, &mut buffers, is_fresh, now);
    if let Answer::Done(bytes, reason) = &answer {
        observe(
            host,
            state,
            call,
            bytes.clone().unwrap_or_default(),
            *reason,
        );
    }
    answer
}

/// Anything but a readable regular file on a disk goes to libc.
#[inline]
fn look_up<'a>(
    host: &Host,
    state: &mut State,
    number: i32,
    buffers: Option<Buffers<'a>>,
    now: Tick,
) -> Result<(Buffers<'a>, bool), Answer> {
    let (descriptor, is_fresh) = state
        .descriptors
        .look_up(number, host, now)
        .ok_or(Answer::Ignore)?;
    if descriptor.kind == Kind::Other || !descriptor.is_readable {
        return Err(Answer::Ignore);
    }
    match (descriptor.obstacle(), buffers) {
        (None, Some(buffers)) => Ok((buffers, is_fresh)),
        (reason, _) => Err(Answer::Pass(reason.or(Some(Bypass::Arguments)))),
    }
}

#[inline]
fn serve(
    host: &Host,
    state: &mut State,
    call: &Call,
    buffers: &mut Buffers,
    is_fresh: bool,
    now: Tick,
) -> Answer {
    let Some(attachment) = state.attachment(host, now) else {
        return Answer::Pass(Some(Bypass::NoCache));
    };
    let mut reader = Reader {
        host,
        attachment,
        descriptor: state.descriptors.record(call.number),
        streams: &mut state.streams,
        flights: &mut state.flights,
        observer: &mut state.observer,
        caller: call.caller,
    };
    reader.serve(buffers, call.start, is_fresh)
}

#[inline]
fn observe(host: &Host, state: &mut State, call: &Call, bytes: Range<u64>, reason: Option<Bypass>) {
    state
        .observer
        .batch
        .count_read(bytes.end - bytes.start, reason);
    if host.settings.trace.is_some() && !bytes.is_empty() {
        let (descriptor, stream) = (
            state.descriptors.record(call.number),
            state.streams.current(),
        );
        state
            .observer
            .record_read(host, descriptor, stream, bytes, call.caller);
    }
}

#[inline(never)]
fn end_passed(call: &Call, reason: Option<Bypass>, length: u64) {
    with_state(|host, state| {
        let descriptor = state.descriptors.record(call.number);
        let guessed = call.start.offset().unwrap_or(descriptor.position);
        if let Start::Current = call.start {
            descriptor.position += length;
        }
        let start = match host.settings.trace {
            Some(_) if length > 0 => exact_start(descriptor, call.start, length),
            _ => Some(guessed),
        };
        match start {
            Some(start) => observe(
                host,
                state,
                call,
                start..start.saturating_add(length),
                reason,
            ),
            None => {
                let way = if descriptor.is_direct {
                    Way::Direct
                } else {
                    Way::Other
                };
                state.observer.batch.count_read(length, reason);
                state.observer.record_unseen(host, descriptor, length, way);
            }
        }
    });
}

/// Where a read that the kernel has answered began. `None` if the cache would never serve it.
#[cold]
fn exact_start(descriptor: &Descriptor, start: Start, length: u64) -> Option<u64> {
    let sought = || {
        seek(descriptor.file(), SeekFrom::Current(0))
            .ok()?
            .checked_sub(length)
    };
    start
        .offset()
        .or_else(sought)
        .filter(|_| descriptor.obstacle().is_none())
}
