//! A process's end: collecting what its threads counted, and delivering the report.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pcc_cache::counters::{Bypass, Count, Counters, Job};
use pcc_settings::glob;
use pcc_settings::{ReportFormat, ReportTo, Settings};
use pcc_system::calls::{Cause, Fd};
use pcc_system::text::{PathText, Plain, Text};
use rustix::fs::OFlags;

use super::map;
use super::state::Thread;
use crate::observe::report::Report;
use crate::runtime::process::{Host, Process, attachment};
use crate::runtime::thread::ThreadState;
use crate::runtime::{config, sandbox, stderr};
use crate::tiers::mapped::watcher;

/// A destructor that runs after ours may read, and may call `_exit`.
static HAS_EXITED: AtomicBool = AtomicBool::new(false);

/// At `exit` and `_exit`.
pub fn at_exit() {
    if !HAS_EXITED.load(Relaxed) && wind_up(true) {
        HAS_EXITED.store(true, Relaxed);
    }
}

/// Before `exec` or a sandbox, either of which may fail and let the process go on.
pub fn before_losing_control() {
    if !HAS_EXITED.load(Relaxed) {
        wind_up(false);
    }
}

/// Many programs close stderr just before they exit, to see whether writing to it failed. Keeping a
/// copy would hold a pipe open, so the report is due now.
pub fn before_closing_stderr() {
    let Some(settings) = config::active() else {
        return;
    };
    if stderr::original().is_some() && Process::get().is_some_and(Process::is_caller) {
        if settings.report == ReportTo::Stderr {
            before_losing_control();
            map::go_on();
        }
        stderr::forget();
    }
}

/// False if there was nothing to do for this process.
fn wind_up(is_leaving: bool) -> bool {
    if Thread::all().next().is_none() {
        return false;
    }
    let Some((settings, process)) = config::active().zip(Process::get()) else {
        return false;
    };
    let Some(Thread { stack, .. }) = process
        .is_caller()
        .then(Thread::current_on_any_stack)
        .flatten()
    else {
        return false;
    };
    stack.run(|| {
        Host::new(stack).and_then(|host| watcher::wind_up(&host));
        for entered in Thread::all().filter_map(|thread| thread.visit(stack)) {
            entered.state.wind_up(entered.host);
        }
        if let Some(attachment) = process.attached().filter(|_| is_leaving)
            && let Some(member) = attachment.joined()
            && let Some(mut locked) = attachment.cache.try_lock()
        {
            locked.leave(member);
        }
        let counters = process.take_totals();
        if counters[Count::Reads] > 0 || counters[Job::Mapped] > 0 || counters[Bypass::Stdio] > 0 {
            deliver(settings, process, &counters);
        }
    });
    true
}

fn deliver(settings: &Settings, process: &Process, counters: &Counters) {
    let report = Report {
        pid: process.pid(),
        program: config::program(),
        counters,
    };
    let mut text = Text::<4096>::default();
    let _ = match settings.report_format {
        ReportFormat::Text => report.write_text(&mut text),
        ReportFormat::Json => report.write_json(&mut text),
    };
    match settings.report {
        ReportTo::Off => {}
        // The line that named the cause has said all there is to say.
        ReportTo::Stderr if attachment::was_refused() => {}
        ReportTo::Stderr => {
            _ = stderr::original().map(|stderr| stderr::write_quietly(stderr, text.bytes()))
        }
        ReportTo::File(pattern) => {
            let path = expand(pattern, process.pid());
            match Fd::open(
                path.path(),
                OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::NONBLOCK,
            ) {
                Ok(file) => _ = stderr::write_quietly(file, text.bytes()),
                // A child has outlived `pcc run`, or is shut out of its folder.
                Err(_) if glob::matches_any(b"pcc-run-*", pattern) => {}
                Err(error) if sandbox::explains(error) => {}
                Err(error) => stderr::warn(format_args!(
                    "cannot write the report to {}: {}",
                    Plain(path.bytes()),
                    Cause(error)
                )),
            }
        }
    }
}

fn expand(mut pattern: &[u8], pid: u32) -> PathText {
    let mut path = PathText::default();
    loop {
        pattern = match pattern {
            [] => return path,
            [b'%', b'p', rest @ ..] => (path.print(format_args!("{pid}")), rest).1,
            [byte, rest @ ..] => (path.push(&[*byte]), rest).1,
        };
    }
}
