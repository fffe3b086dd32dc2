//! The parts that a thread keeps between calls, so that a hit writes to no memory that another uses.

use std::ptr;

use pcc_cache::counters::Job;
use pcc_system::clock::Tick;

use crate::files::descriptor::Descriptors;
use crate::files::streams::Streams;
use crate::observe::Observer;
use crate::observe::signature::is_on_home_stack;
use crate::runtime::process::Host;
use crate::runtime::process::attachment::Attachment;
use crate::runtime::thread::{self, Mark, ThreadState};
use crate::tiers::choice::Chooser;
use crate::tiers::kernel::follower::{Follower, Parts};
use crate::tiers::mapped::watcher;
use crate::tiers::segment::growth::Growth;
use crate::tiers::segment::reads_in_flight::ReadsInFlight;

pub type Thread = thread::Thread<State>;

#[repr(C)]
pub struct State {
    /// The tick of the last housekeeping.
    tick: Tick,
    pub streams: Streams,
    pub chooser: Chooser,
    pub descriptors: Descriptors,
    pub flights: ReadsInFlight,
    pub observer: Observer,
    pub follower: Follower,
}

/// Runs `step` with the calling thread's state, unless pcc is off or the state is in use.
#[inline]
pub fn with_state<T>(step: impl FnOnce(&Host, &mut State) -> T) -> Option<T> {
    let mut mark = Mark::default();
    let entered = Thread::current()?.enter(&mut mark)?;
    Some(step(&entered.host, entered.state))
}

fn is_same(one: Option<&Attachment>, other: Option<&Attachment>) -> bool {
    one.map(ptr::from_ref) == other.map(ptr::from_ref)
}

impl State {
    /// The cache that this thread's reads go to during this tick.
    #[inline]
    pub fn attachment(&mut self, host: &Host, now: Tick) -> Option<&'static Attachment> {
        if self.tick != now || !is_same(self.observer.batch.attachment(), host.process.attached()) {
            host.on_own_stack(|| self.keep_house(host, now));
        }
        self.observer.batch.attachment()
    }

    /// What a reading thread does once a tick: follows the process to its segment, makes its work
    /// visible, and watches the memory.
    #[cold]
    fn keep_house(&mut self, host: &Host, now: Tick) {
        let attachment = host.attachment(now, true);
        if !is_same(attachment, self.observer.batch.attachment()) {
            // The child of a `vfork` cannot land its parent's reads, which belong in the old segment.
            if self.flights.holds_any_of(&(0..=u32::MAX)) && !host.process.is_caller() {
                return;
            }
            self.move_to(host, attachment);
        }
        self.flights.land_finished(&mut self.observer.batch);
        self.tell_job(host, now, false);
        self.observer.flush(host, false);
        if let Some(attachment) = attachment {
            Growth::watch(attachment, now);
        }
        watcher::consider(host, now);
        self.tick = now;
    }

    /// Counts what the process has read from disk, and lets the second tier do its rounds.
    fn tell_job(&mut self, host: &Host, now: Tick, is_ending: bool) {
        let disk_bytes = host.process.take_disk_bytes(now, is_ending);
        self.observer.batch.counts[Job::DiskBytes] += disk_bytes;
        self.with_follower(host, |follower, parts| {
            follower.keep_house(parts, now, disk_bytes, is_ending)
        });
    }

    #[inline]
    pub fn with_follower(&mut self, host: &Host, step: impl FnOnce(&mut Follower, &mut Parts)) {
        if let Some(attachment) = self.observer.batch.attachment() {
            let (descriptors, counts) = (&mut self.descriptors, &mut self.observer.batch.counts);
            step(
                &mut self.follower,
                &mut Parts {
                    host,
                    cache: &attachment.cache,
                    descriptors,
                    counts,
                    mappings: &mut watcher::Watched,
                },
            );
        }
    }

    /// Handles mean nothing in another segment. Call on our own stack.
    pub fn move_to(&mut self, host: &Host, attachment: Option<&'static Attachment>) {
        self.flights.land_all(&mut self.observer.batch);
        self.observer.batch.move_to(host, attachment);
        self.descriptors.drop_handles();
        self.follower.start_over();
    }
}

#[allow(unsafe_code)]
// SAFETY: each part is new when it is all zeroes, and nothing else implements the trait.
unsafe impl ThreadState for State {
    #[cold]
    fn start_over(&mut self) {
        self.tick = Tick::default();
        self.descriptors.clear();
        self.flights.disinherit();
        self.observer.start_over();
        self.follower.start_over();
    }

    fn recover(&mut self) {
        self.observer.recover();
        self.follower.start_over();
        self.descriptors.clear();
    }

    fn wind_up(&mut self, host: Host) {
        host.on_own_stack(|| {
            self.flights.land_all(&mut self.observer.batch);
            self.tell_job(&host, Tick::now(), true);
            self.observer.flush(&host, true);
        });
    }

    fn is_on_home_stack(address: usize) -> bool {
        is_on_home_stack(address)
    }
}
