//! What the hooks tell of mappings, and when the watcher runs. Call on our own stack, but for `may_watch`.
//!
//! `pauses` is locked before `survey`. The watcher takes only the second, for a round at a time, so a
//! hook that has taken a mapping out of the table knows that nothing more is done to its addresses.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::time::Duration;

use pcc_ledger::{Mode, Victim};
use pcc_system::PAGE;
use pcc_system::clock::{MILLISECOND, Tick};

use super::mapping::{Mapping, Origin};
use super::survey::{Survey, page_tables};
use super::table::{MAX_MAPPINGS, Table, overlap};
use crate::files::remote::would_hear_of_copies;
use crate::runtime::allocator::PerProcess;
use crate::runtime::checkers;
use crate::runtime::own_stack::OwnStack;
use crate::runtime::process::Host;
use crate::runtime::process::exclusive::Exclusive;
use crate::runtime::process::hidden_thread::HiddenThread;
use crate::runtime::sandbox::{self, Optional};
use crate::runtime::symbols::has_had_threads;
use crate::tiers::kernel::dropping::Mappings;

use crate::tiers::memory;

/// In a job that is steered, a last look is enough for mappings that fit the margin.
const WORTH_A_THREAD: u64 = 4 << 20;
/// Watching pins 1/8000 of what is mapped. A loop over so many times the memory gains little anyway.
const MOST_OVER_MEMORY: u64 = 32;
const ALWAYS_WATCHED: u64 = 256 << 20;
/// The room is looked at this often at most, unless the mappings have grown by an eighth.
const ROOM_HOLDS: i64 = 100 * MILLISECOND;
const COMPANY_HOLDS: i64 = 250 * MILLISECOND;
const WITHOUT_CACHE: Duration = Duration::from_millis(100);

/// A child starts with none: it has no watcher, and no page of the files in its page tables.
struct Watch {
    /// The table's addresses, for hooks that will not wait for its lock in vain.
    spans: [[AtomicUsize; 2]; MAX_MAPPINGS],
    span_count: AtomicUsize,
    bytes: AtomicU64,
    considered: AtomicI64,
    considered_bytes: AtomicU64,
    /// How many calls are under way that the thread must not be there for.
    pauses: Exclusive<u32>,
    thread: HiddenThread,
    stack: OwnStack,
    survey: Exclusive<Survey>,
}

#[allow(unsafe_code)]
// SAFETY: only the watcher uses the stack. The rest is atomic or behind a lock.
unsafe impl Sync for Watch {}

#[allow(unsafe_code)]
// SAFETY: each part is new when it is all zeroes, and no signal handler can fork while one is in use.
static WATCH: PerProcess<Watch> = unsafe { PerProcess::new() };

impl Watch {
    /// A mapping that moves to another place is there before its old place is overwritten or cut off.
    fn publish(&self, table: &Table) {
        for ([start, end], mapping) in self.spans.iter().zip(table.all()) {
            start.store(mapping.addresses().start, Release);
            end.store(mapping.addresses().end, Release);
        }
        self.span_count.store(table.all().len(), Release);
        self.bytes.store(table.bytes(), Relaxed);
    }
}

/// Whether any watched mapping may be at these addresses. Takes no lock.
#[inline]
pub fn may_watch(addresses: &Range<usize>) -> bool {
    WATCH.existing().is_some_and(|watch| {
        let spans = watch.spans.iter().take(watch.span_count.load(Acquire));
        spans
            .rev()
            .any(|[start, end]| overlap(&(start.load(Acquire)..end.load(Acquire)), addresses))
    })
}

/// Whether the process has, or has had, anything to watch.
#[inline]
pub fn exists() -> bool {
    WATCH.existing().is_some()
}

pub fn has_id(id: u32) -> bool {
    WATCH
        .existing()
        .is_some_and(|watch| watch.thread.has_id(id))
}

pub fn exceeds_memory(bytes: u64) -> bool {
    memory::job(Tick::now()).is_some_and(|job| bytes > job.bytes)
}

/// Lets a thread that reads drop victims that its process maps.
pub struct Watched;

impl Mappings for Watched {
    fn page_out(&mut self, host: &Host, victim: &Victim) -> Option<u64> {
        let watch = WATCH
            .existing()
            .filter(|watch| watch.bytes.load(Relaxed) > 0)?;
        watch.survey.with(|survey| {
            survey
                .table
                .all()
                .iter()
                .find(|mapping| mapping.origin.file == victim.file)?;
            survey.table.page_out(&page_tables(host)?, victim)
        })
    }
}

/// Takes a new mapping in.
pub fn add(host: &Host, mapping: Mapping) -> Option<()> {
    let watch = WATCH.get().ok()?;
    let bytes = watch.bytes.load(Relaxed) + mapping.addresses().len() as u64;
    (bytes <= ALWAYS_WATCHED || !exceeds_memory(bytes / MOST_OVER_MEMORY)).then_some(())?;
    watch.survey.with(|survey| {
        // What was there went by a call that no hook saw.
        survey.table.cut(&mapping.addresses());
        if survey.table.all().is_empty() {
            survey.begin(host);
        }
        survey.table.insert(mapping);
        watch.publish(&survey.table);
    });
    consider(host, Tick::now());
    Some(())
}

/// Before these addresses are unmapped or mapped over. `last_words` gets the mapping that holds the first.
pub fn remove(
    host: &Host,
    gone: &Range<usize>,
    last_words: impl FnOnce(Origin, &[u8], u32),
) -> Option<()> {
    let watch = WATCH.existing()?;
    watch.pauses.with(|_| {
        let is_empty = watch.survey.with(|survey| {
            survey.look_last(host, gone);
            let mut mappings = survey.table.all().iter();
            if let Some(mapping) =
                mappings.find(|mapping| mapping.addresses().contains(&gone.start))
            {
                let skipped = (gone.start - mapping.addresses().start) / PAGE;
                last_words(
                    mapping.origin,
                    &mapping.path,
                    mapping.pages().start + skipped as u32,
                );
            }
            survey.table.cut(gone);
            survey.leave(host, survey.table.sum(|mapping| mapping.present));
            watch.publish(&survey.table);
            survey.table.all().is_empty()
        });
        if is_empty {
            watch.thread.stop();
            watch.considered_bytes.store(0, Relaxed);
        }
    });
    Some(())
}

/// Starts the watcher if the mapped files have outgrown the room. Cheap enough for every tick.
pub fn consider(host: &Host, now: Tick) -> Option<()> {
    let watch = WATCH
        .existing()
        .filter(|watch| !watch.thread.is_running())?;
    let bytes = watch.bytes.load(Relaxed);
    let is_due = now.0 - watch.considered.load(Relaxed) >= ROOM_HOLDS
        || bytes / 9 * 8 > watch.considered_bytes.load(Relaxed);
    (bytes > 0 && is_due && host.process.is_caller()).then_some(())?;
    watch.considered.store(now.0, Relaxed);
    watch.considered_bytes.store(bytes, Relaxed);
    watch.pauses.with(|&mut pauses| {
        (pauses == 0 && !watch.thread.is_running()).then_some(())?;
        watch.survey.with(|survey| prepare(host, survey, now))?;
        let may_close_range = sandbox::has_tried(host.settings, Optional::Thread);
        watch.thread.start(work, may_close_range)
    })
}

/// `None` if no watcher is needed, or none may run.
fn prepare(host: &Host, survey: &mut Survey, now: Tick) -> Option<()> {
    let bytes = survey.table.bytes();
    let headroom = memory::look(now)?;
    // Some of the room will go to what the program allocates next.
    let outgrows = |room: u64| bytes > room / 8 * 7;
    let is_large = outgrows(headroom.available);
    let attachment = host.attachment(now, is_large)?;
    (is_large || attachment.cache.has_full_ledger()).then_some(())?;
    survey.ask(host, attachment, is_large)?;
    let orders = survey.orders();
    let is_needed = outgrows(orders.capacity * PAGE as u64)
        || is_large
        || orders.mode == Mode::Steering && bytes >= WORTH_A_THREAD;
    // A sanitizer's `memcpy` expects a thread that it knows.
    let is_checked = checkers::has_address_sanitizer() || checkers::has_race_detector();
    (survey.has_ledger()
        && is_needed
        && !is_checked
        && sandbox::allows(host.settings, Optional::Thread)
        && !would_hear_of_copies())
    .then_some(())
}

fn work(thread: &'static HiddenThread) -> i32 {
    let rounds = |watch: &'static Watch| {
        let (mut rest, mut checked) = (Duration::ZERO, Tick::now());
        while thread.rest(rest) {
            let host = Host::new(&watch.stack)?;
            // Attaching maps memory, so it is left to the program's own threads.
            let attachment = host
                .process
                .attached()
                .filter(|attached| attached.cache.is_current());
            rest = attachment.map_or(WITHOUT_CACHE, |attachment| {
                watch.survey.with(|survey| survey.watch(&host, attachment))
            });
            if Tick::now().0 - checked.0 >= COMPANY_HOLDS {
                checked = Tick::now();
                if let Some(status) = HiddenThread::status_if_alone() {
                    return Some(status);
                }
            }
        }
        None
    };
    let status = WATCH
        .existing()
        .and_then(|watch| watch.stack.run(|| rounds(watch))?);
    status.unwrap_or(0)
}

/// Whether a watcher is there, or another thread could start one at any moment.
#[inline]
pub fn may_run() -> bool {
    exists() || has_had_threads() != Some(false)
}

/// Ends the watcher, and starts none until `resume`.
pub fn pause() -> Option<()> {
    let watch = WATCH.get().ok()?;
    watch.pauses.with(|pauses| {
        *pauses += 1;
        watch.thread.stop();
    });
    Some(())
}

pub fn resume(host: &Host) -> Option<()> {
    let watch = WATCH.existing()?;
    watch
        .pauses
        .with(|pauses| *pauses = pauses.saturating_sub(1));
    watch.considered_bytes.store(0, Relaxed);
    consider(host, Tick::now())
}

/// Before the report: the watcher ends, and all that was used is told. If the process goes on, the
/// watcher comes back at its next read or mapping.
pub fn wind_up(host: &Host) -> Option<()> {
    let watch = WATCH.existing()?;
    watch.considered_bytes.store(0, Relaxed);
    watch.pauses.with(|_| {
        watch.thread.stop();
        watch.survey.with(|survey| {
            survey.table.all().first()?;
            survey.look_last(host, &(0..usize::MAX));
            survey.leave(host, 0)
        })
    })
}
