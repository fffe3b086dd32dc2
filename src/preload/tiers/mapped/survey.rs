//! Rounds over the mappings: find what the program has used, tell the ledger, drop, set tripwires.
//!
//! The kernel keeps one count of what the process reads from disk. What no read call accounts for goes
//! into a *pool*, and pages that appear are taken to have come from disk as far as that reaches.
//! Everything here runs on our own stack.

use std::ops::Range;
use std::time::Duration;

use pcc_cache::Cache;
use pcc_cache::counters::Job;
use pcc_ledger::{Mapped, Mode, Orders, Tally, Touch, Way};
use pcc_system::PAGE;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::hash::mix;
use pcc_system::page_cache::mapped::PageTables;
use pcc_system::usage::DiskUse;
use pcc_trace::native::Read;

use super::bits::CHUNK;
use super::mapping::{Mapping, Time, Use};
use super::table::{Table, Visitor, Wire, overlap};
use crate::files::descriptor::Descriptors;
use crate::observe::Observer;
use crate::runtime::process::Host;
use crate::runtime::process::attachment::Attachment;
use crate::runtime::sandbox::{self, Optional};
use crate::runtime::symbols::is_single_threaded;
use crate::tiers::kernel::session::{Session, Standing};
use crate::tiers::kernel::touches::Touches;
use crate::tiers::memory;

const MIB: u64 = 256;
/// The kernel reads no further ahead than this, in two windows of the largest usual size.
const MAX_POOL: i64 = 16 * MIB as i64;
/// The room has about this many tripwires, each of which costs a pass one small read.
const REGIONS: u64 = 64;
/// A last look reads all page tables of a mapping with up to this many chunks, and probes a larger one.
const FULL_LOOK: u32 = 128;
/// A probe takes about a microsecond.
const PROBES_A_ROUND: u64 = 16;
const PROBES_A_MILLISECOND: u64 = 4;
/// The watcher comes by four times while a disk of this many pages a second fills the margin.
const FAST_DISK: u64 = 1024 * MIB;
const IDLE_REST: Duration = Duration::from_millis(50);
const VISIT_HOLDS: i64 = 10 * MILLISECOND;
const IDLE_AFTER: i64 = 1000 * MILLISECOND;

pub fn page_tables(host: &Host) -> Option<PageTables> {
    PageTables::open(sandbox::allows(host.settings, Optional::Mincore))
}

/// Where one round works.
struct Round<'a> {
    host: &'a Host,
    cache: &'a Cache,
    tables: PageTables,
}

/// All zeroes is a new one.
#[repr(C)]
pub struct Survey {
    clock: Time,
    /// The job's time at the last search for wires.
    wired_at: u64,
    /// The ledger's clock at the last visit, with the pages that have been told since.
    ledger_clock: u64,
    visited: Tick,
    read_tick: Tick,
    usage: DiskUse,
    bytes_for_reads: u64,
    pool: i64,
    /// Recent pages from disk: those of sweeps, and the others.
    swept: u64,
    scattered: u64,
    /// The next mapping and chunk to probe, and how often all have been.
    cursor: (usize, u32),
    laps: u64,
    /// Chunks still to probe since the last page fault.
    unprobed: u64,
    rest: Duration,
    told: Mapped,
    /// The round is the watcher's, whose descriptors no other thread sees.
    is_on_watcher: bool,
    pub table: Table,
    touches: Touches,
    session: Session,
    /// Stays empty: a victim that is not mapped here is found by its path.
    descriptors: Descriptors,
    observer: Observer,
}

impl Survey {
    pub fn orders(&self) -> Orders {
        self.session.orders()
    }

    pub fn has_ledger(&self) -> bool {
        matches!(self.session.standing(), Standing::Sampling | Standing::Full)
    }

    /// What the process has read from disk so far was for none of the mappings to come.
    pub fn begin(&mut self, host: &Host) {
        self.measure(host);
        self.pool = 0;
    }

    /// Fills the pool, and returns the pages that that took.
    fn measure(&mut self, host: &Host) -> u64 {
        let usage = DiskUse::of_process().unwrap_or(self.usage);
        let last = std::mem::replace(&mut self.usage, usage);
        let for_reads = host.process.bytes_for_reads();
        let read =
            for_reads.saturating_sub(std::mem::replace(&mut self.bytes_for_reads, for_reads));
        let pages = usage.bytes.saturating_sub(last.bytes) / PAGE as u64;
        self.pool += pages as i64 - (read / PAGE as u64) as i64;
        if usage != last {
            self.unprobed = self.table.sum(|mapping| mapping.chunk_count().into());
        }
        if pages > 0 {
            self.read_tick = Tick::now();
        }
        pages
    }

    fn enter<'a>(&mut self, host: &'a Host, attachment: &'static Attachment) -> Option<Round<'a>> {
        let known = self.observer.batch.attachment();
        if !known.is_some_and(|known| std::ptr::eq(known, attachment)) {
            self.observer.batch.move_to(host, Some(attachment));
            self.session.start_over();
            self.told = Mapped::default();
        }
        Some(Round {
            host,
            cache: &attachment.cache,
            tables: page_tables(host)?,
        })
    }

    /// Learns the job's orders, unless they are recent. `is_large` asks for a ledger to steer by.
    pub fn ask(
        &mut self,
        host: &Host,
        attachment: &'static Attachment,
        is_large: bool,
    ) -> Option<()> {
        if is_large || self.session.is_stale(Tick::now()) {
            let round = self.enter(host, attachment)?;
            self.session
                .add_disk_bytes(if is_large { self.table.bytes() } else { 0 });
            self.visit(&round, &mut []);
        }
        Some(())
    }

    /// One of the watcher's rounds. Returns how long to rest.
    pub fn watch(&mut self, host: &Host, attachment: &'static Attachment) -> Duration {
        self.is_on_watcher = true;
        let disk_pages = self.measure(host);
        // The job goes on through other calls and processes too, and tripwires go by its time.
        let is_behind = self.orders().is_full && Tick::now().0 - self.visited.0 >= VISIT_HOLDS;
        if (self.unprobed > 0 || is_behind)
            && let Some(round) = self.enter(host, attachment)
        {
            let mappings = self.table.all_mut().iter_mut();
            let followed: u64 = mappings
                .map(|mapping| mapping.follow(&round.tables, self.clock))
                .sum();
            let found = followed + self.probe(&round.tables, followed);
            let late_pages = if found > 0 { self.measure(host) } else { 0 };
            self.settle(found, disk_pages + late_pages);
            // The program may still be at work in what it has used last.
            let Orders {
                margin, capacity, ..
            } = self.orders();
            let left_by = Time {
                own: self
                    .clock
                    .own
                    .saturating_sub((margin / 4).max(CHUNK.into())),
                job: self
                    .clock
                    .job
                    .saturating_sub((capacity / 8).max(4 * u64::from(CHUNK))),
            };
            self.tell(&round, left_by, None);
            let mut wires = [Wire::default(); 64];
            let count = self.find_wires(&mut wires);
            let is_due =
                self.session.has_news() && self.orders().mode == Mode::Steering && found > 0;
            if is_due || is_behind || count > 0 || !self.touches.is_empty() {
                self.visit(&round, &mut wires[..count]);
            }
            for wire in &wires[..count] {
                let mapping = &mut self.table.all_mut()[wire.mapping];
                mapping.wire(&round.tables, wire.page, wire.is_ours, self.clock);
            }
            self.observer.flush(host, false);
        }
        self.is_on_watcher = false;
        self.rest = self.next_rest(disk_pages);
        self.rest
    }

    fn is_scattered(&self) -> bool {
        self.scattered > 4 * self.swept + 2 * MAX_POOL as u64
    }

    fn next_rest(&self, disk_pages: u64) -> Duration {
        let Orders { margin, mode, .. } = self.orders();
        let is_idle = Tick::now().0 - self.read_tick.0 > IDLE_AFTER;
        if is_idle || mode == Mode::Resting || self.is_scattered() && mode != Mode::Steering {
            return IDLE_REST;
        }
        let shortest = Duration::from_micros((margin * 250_000 / FAST_DISK).clamp(1000, 20_000));
        match disk_pages < margin / 16 {
            true => (self.rest * 5 / 4).clamp(shortest, (shortest * 3).min(IDLE_REST)),
            false => shortest,
        }
    }

    /// Goes on through the chunks, the faster if the disk is busy with pages that have not been found.
    fn probe(&mut self, tables: &PageTables, found: u64) -> u64 {
        let orders = self.orders();
        let is_lost = self.pool - found as i64 > (orders.margin / 2).min(MAX_POOL as u64) as i64;
        let haste = if is_lost && !self.is_scattered() {
            8
        } else {
            1
        };
        let mut probes =
            haste * (PROBES_A_ROUND + PROBES_A_MILLISECOND * self.rest.as_millis() as u64);
        let mut found = 0;
        while probes > 0 && self.unprobed > 0 {
            let (place, chunk) = self.cursor;
            match self.table.all_mut().get_mut(place) {
                None if place == 0 => break,
                None => (self.cursor, self.laps) = ((0, 0), self.laps + 1),
                Some(mapping) if chunk >= mapping.chunk_count() => self.cursor = (place + 1, 0),
                Some(mapping) => {
                    (self.cursor.1, self.unprobed) = (chunk + 1, self.unprobed - 1);
                    // While the job is steered the kernel seldom evicts.
                    let is_spared = orders.mode == Mode::Steering && !self.laps.is_multiple_of(4);
                    if !(is_spared && mapping.is_settled(chunk)) {
                        let salt = mix(self.laps << 32 | u64::from(chunk)) as u32;
                        found += mapping.probe(tables, chunk, salt, self.clock);
                        probes -= 1;
                    }
                }
            }
        }
        found
    }

    /// Shares the pool out among the pages that have just been found.
    fn settle(&mut self, found: u64, disk_pages: u64) {
        let is_sure =
            self.pool >= self.table.sum(Mapping::unsettled) as i64 / 8 * 7 && self.pool > 0;
        for only_likely in [true, false] {
            for mapping in self.table.all_mut() {
                mapping.settle(&mut self.pool, is_sure, only_likely);
            }
        }
        let most = MAX_POOL.max(self.orders().margin as i64);
        self.scattered += (self.pool - most).max(0) as u64;
        self.pool = self.pool.clamp(-MAX_POOL, most);
        self.clock.advance(found);
        self.session.add_disk_bytes(disk_pages * PAGE as u64);
    }

    /// Tells of the uses that ended before `left_by`, and of all in a mapping at the addresses `gone`.
    fn tell(&mut self, round: &Round, left_by: Time, gone: Option<&Range<usize>>) {
        for place in 0..self.table.all().len() {
            let addresses = self.table.all()[place].addresses();
            let is_going = gone.is_some_and(|gone| overlap(gone, &addresses));
            let left_by = if is_going { Time::END } else { left_by };
            while let Some(used) = self.table.all_mut()[place].take_use(left_by, self.clock) {
                self.tell_of(round, place, &used);
            }
        }
        if self.swept + self.scattered > (self.orders().capacity / 2).max(8 * MAX_POOL as u64) {
            (self.swept, self.scattered) = (self.swept / 2, self.scattered / 2);
        }
    }

    fn tell_of(&mut self, round: &Round, place: usize, used: &Use) {
        let count = u64::from(used.pages.count());
        self.observer.batch.counts[Job::Mapped] += count * PAGE as u64;
        if round.host.settings.trace.is_some() {
            self.record(round.host, place, used);
        }
        if !used.is_sweep {
            self.scattered += u64::from(used.disk_pages);
            self.told.regretted = self.told.regretted.saturating_add(used.regretted);
            return;
        }
        self.swept += u64::from(used.disk_pages);
        self.clock.advance(used.implied.into());
        self.ledger_clock += count;
        let (origin, mut disk_pages) = (self.table.all()[place].origin, used.disk_pages);
        for run in used.pages.runs() {
            let share = disk_pages.min(run.len() as u32);
            disk_pages -= share;
            self.touches.push(Touch {
                file: origin.file,
                first: used.base + run.start,
                end: used.base + run.end,
                disk_pages: share,
                way: if used.is_cold {
                    Way::Faulted
                } else {
                    Way::Used
                },
                signature: origin.signature,
            });
            if self.touches.is_full() {
                self.visit(round, &mut []);
            }
        }
    }

    fn record(&mut self, host: &Host, place: usize, used: &Use) {
        let mapping = &self.table.all()[place];
        let origin = mapping.origin;
        for run in used.pages.runs() {
            let [offset, end] =
                [run.start, run.end].map(|page| u64::from(used.base + page) * PAGE as u64);
            let read = Read {
                signature: origin.signature.0,
                file: origin.id.0,
                stream: origin.opening,
                offset,
                length: end.min(origin.size).saturating_sub(offset),
            };
            self.observer
                .record_mapped(host, &mapping.path, origin.size, read);
        }
    }

    /// Tripwires are for a job that is steered. Until then, pages that stay can only be counted.
    fn find_wires(&mut self, wires: &mut [Wire]) -> usize {
        let Orders { mode, capacity, .. } = self.orders();
        if self.clock.job - self.wired_at < capacity / 16 {
            return 0;
        }
        let since = self.clock.job.saturating_sub(capacity / 4 * 3);
        self.told.silent = self
            .table
            .all_mut()
            .iter_mut()
            .map(|mapping| mapping.silent(since))
            .sum();
        let wires = if mode == Mode::Steering {
            wires
        } else {
            &mut []
        };
        let region = 1 << (capacity / REGIONS / u64::from(CHUNK)).max(1).ilog2();
        let left_by = self.clock.job.saturating_sub(capacity / 8);
        let found = self
            .table
            .all_mut()
            .iter_mut()
            .enumerate()
            .flat_map(|(place, mapping)| {
                mapping
                    .unwired(region, left_by)
                    .map(move |page| (place, page))
            });
        let mut count = 0;
        for (wire, place) in wires.iter_mut().zip(found) {
            ((wire.mapping, wire.page), count) = (place, count + 1);
        }
        if count == 0 || count < wires.len() {
            self.wired_at = self.clock.job;
        }
        count
    }

    fn visit(&mut self, round: &Round, wires: &mut [Wire]) {
        self.session.circumstances.may_not_reopen = !self.is_on_watcher && !is_single_threaded();
        let mut visitor = Visitor {
            table: &mut self.table,
            tables: &round.tables,
            told: &mut self.told,
            wires,
        };
        let (touches, counts) = (&mut self.touches, &mut self.observer.batch.counts);
        let prefetched = self.session.visit(
            round.host,
            round.cache,
            &self.descriptors,
            touches,
            counts,
            &mut visitor,
        );
        self.pool -= i64::from(prefetched);
        let before = std::mem::replace(&mut self.ledger_clock, self.session.orders().clock);
        if before > 0 {
            self.clock.job += self.ledger_clock.saturating_sub(before);
        }
        self.visited = Tick::now();
    }

    /// Tells the ledger that only `pages` are still mapped. A look at the memory would not agree yet.
    pub fn leave(&mut self, host: &Host, pages: u64) -> Option<()> {
        let before = Some(self.told.now).filter(|&before| before > pages)?;
        self.told = Mapped {
            now: pages,
            before,
            ..Mapped::default()
        };
        let (job, cache) = (memory::job(Tick::now())?, &host.process.attached()?.cache);
        cache
            .lock()?
            .with_ledger(job, |ledger| {
                ledger.note_mapped(self.told, &mut Tally::default());
                Ok(())
            })?
            .ok()
    }

    /// Tells of all that was used at these addresses, before they go. For files that came from memory
    /// in a job that is not steered, nobody needs to know.
    pub fn look_last(&mut self, host: &Host, gone: &Range<usize>) -> Option<()> {
        let disk_pages = self.measure(host);
        let is_cold = self.pool >= MIB as i64;
        let is_wanted = is_cold
            || self.table.sum(|mapping| mapping.present) > 0
            || host.settings.trace.is_some();
        (is_wanted || self.orders().mode == Mode::Steering).then_some(())?;
        let round = self.enter(host, host.attachment(Tick::now(), true)?)?;
        let (tables, now, mut found) = (&round.tables, self.clock, 0);
        for mapping in self.table.all_mut() {
            // The pool may be for any of them.
            let is_going = overlap(gone, &mapping.addresses());
            found += match mapping.chunk_count() {
                ..=FULL_LOOK if is_going => mapping.scan_all(tables, now),
                count if is_going || is_cold => {
                    let followed = mapping.follow(tables, now);
                    (0..count).fold(followed, |sum, chunk| {
                        sum + mapping.probe(tables, chunk, 0, now)
                    })
                }
                _ => 0,
            };
        }
        self.settle(found, disk_pages);
        self.tell(&round, Time::default(), Some(gone));
        self.visit(&round, &mut []);
        self.observer.flush(host, true);
        Some(())
    }
}
