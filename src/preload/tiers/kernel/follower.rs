//! Following one thread's reads through the page cache, and fetching ahead of them.

use std::ops::Range;

use pcc_cache::counters::{Buffered, Counters, Job};
use pcc_cache::{Cache, Sizing};
use pcc_ledger::{FileName, Mode, Orders, Touch, Way};
use pcc_policy::Signature;
use pcc_system::PAGE;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::hash::mix;
use rustix::fs::{SeekFrom, seek};

use super::dropping::Mappings;
use super::meter::Meter;
use super::prefetching::{REQUEST_PAGES, request};
use super::session::{Circumstances, Session, Standing};
use super::survey::Survey;
use super::touches::Touches;
use crate::files::descriptor::{Advice, Descriptor, Descriptors};
use crate::files::streams::{Stream, Streams};
use crate::runtime::process::Host;
use crate::runtime::symbols::is_single_threaded;
use crate::tiers::choice::is_segments;

/// A thread that reads less, and nothing from disk, does not find out which job it belongs to.
const WORTH_TELLING: u32 = 48;
/// A glancing thread notes this many pages in full, and then one part in `GLANCE` of each file.
const FIRST_PAGES: u32 = 4096;
const GLANCE: u64 = 16;
const GLANCED_PART_SHIFT: u32 = 6;
/// A thread tracks for this long after its process last read from disk.
const VIGIL: i64 = 250 * MILLISECOND;
/// A stream's reads are measured together, up to this many pages.
const MEASURED_PAGES: u32 = 16;
const UNCHECKED_PAGES: u32 = 64;
const LONG_SCAN: u32 = 512;
/// A stream that only hits tells the ledger after this many pages.
const MAX_WAITING: u32 = 512;

/// What the tier needs of the rest of the thread.
pub struct Parts<'a> {
    pub host: &'a Host,
    pub cache: &'a Cache,
    pub descriptors: &'a mut Descriptors,
    pub counts: &'a mut Counters,
    pub mappings: &'a mut dyn Mappings,
}

/// What was done for the current read before the kernel answered it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
enum Ahead {
    #[default]
    Nothing = 0,
    Followed,
    Fetched,
}

/// The kernel reads ahead in large folios, which cost far less time, and suit a long scan. A file that is
/// open for writing is mostly a database, whose pages must be able to leave one by one.
#[inline]
fn is_left_to_kernel(
    cache: &Cache,
    orders: Orders,
    descriptor: &Descriptor,
    stream: &Stream,
) -> bool {
    orders.trusts_read_ahead
        && stream.is_dense()
        && stream.length() >= LONG_SCAN
        && !descriptor.is_writable
        && descriptor.advice != Advice::Random
        && cache.geometry().sizing != Sizing::Chosen
}

/// All zeroes is a new one.
#[repr(C)]
pub struct Follower {
    is_tracking: bool,
    ahead: Ahead,
    tracks_until: Tick,
    /// Pages read in all, and from disk since the last visit to the ledger.
    pages: u32,
    brought: u32,
    /// Pages that were taken for resident since the meter was last read.
    unchecked: u32,
    meter: Meter,
    survey: Survey,
    streams: Streams,
    touches: Touches,
    session: Session,
}

#[inline]
fn pages_of(bytes: &Range<u64>) -> Range<u32> {
    (bytes.start / PAGE as u64) as u32..bytes.end.div_ceil(PAGE as u64) as u32
}

impl Follower {
    /// For another process or another cache.
    pub fn start_over(&mut self) {
        (
            self.is_tracking,
            self.tracks_until,
            self.pages,
            self.brought,
        ) = Default::default();
        self.meter.stop();
        self.touches.clear();
        self.session.start_over();
    }

    /// The job's orders, unless the page cache is unused or the thread has not asked yet.
    #[inline]
    pub fn orders(&self) -> Option<Orders> {
        matches!(self.session.standing(), Standing::Sampling | Standing::Full)
            .then(|| self.session.orders())
    }

    #[inline]
    pub fn is_tracking(&self) -> bool {
        self.is_tracking
    }

    #[inline]
    pub fn stream(&mut self) -> &mut Stream {
        self.streams.current()
    }

    /// How many bytes one call should move at most, so that room can be made in between.
    pub fn portion(&self) -> Option<usize> {
        self.is_tracking
            .then(|| 4 * self.session.orders().step.max(64) as usize * PAGE)
    }

    /// Once a tick, and when the thread ends. `disk_bytes` is what its process has read from disk that
    /// no thread has been told of. Call on our own stack.
    pub fn keep_house(&mut self, parts: &mut Parts, now: Tick, disk_bytes: u64, is_ending: bool) {
        let surveyed = self.survey.take_bytes();
        parts.counts[Job::DiskBytes] += surveyed;
        let (geometry, disk_bytes) = (parts.cache.geometry(), disk_bytes + surveyed);
        let is_segments_turn = geometry.sizing == Sizing::Chosen && parts.cache.room() > 0;
        if !parts.host.settings.spill || is_segments_turn && self.pages == 0 {
            return;
        }
        self.session.add_disk_bytes(disk_bytes);
        if disk_bytes > 0 || self.tracks_until == Tick::default() {
            self.tracks_until = Tick(now.0 + VIGIL);
        }
        if is_ending {
            self.touches.close_files(|_| true);
        }
        let has_news = self.session.has_news() || !self.touches.is_empty();
        let is_due = match self.session.standing() {
            Standing::Unknown if is_ending => {
                self.session.has_news() || self.pages >= WORTH_TELLING
            }
            Standing::Unknown => {
                self.session.has_news()
                    || parts.cache.has_full_ledger()
                    || geometry.sizing == Sizing::Chosen
            }
            Standing::Unused => !is_ending && self.session.is_stale(now),
            _ => has_news || self.session.is_stale(now),
        };
        if is_due {
            self.visit(parts);
        }
        self.settle_on_level(now);
    }

    fn settle_on_level(&mut self, now: Tick) {
        let is_awake = now < self.tracks_until || self.session.orders().mode == Mode::Steering;
        self.is_tracking = self.session.standing() == Standing::Full && is_awake;
        if !self.is_tracking {
            self.meter.stop();
        }
    }

    fn visit(&mut self, parts: &mut Parts) {
        self.visit_for(parts, false);
    }

    fn visit_for(&mut self, parts: &mut Parts, is_closing: bool) {
        self.session.circumstances = Circumstances {
            may_not_reopen: !is_single_threaded(),
            is_closing,
        };
        self.settle_meter();
        let Parts {
            host,
            cache,
            descriptors,
            counts,
            mappings,
        } = parts;
        let prefetched = host.on_own_stack(|| {
            self.session.visit(
                host,
                cache,
                descriptors,
                &mut self.touches,
                counts,
                *mappings,
            )
        });
        host.process.note_metered(self.brought);
        self.brought = prefetched.unwrap_or(0);
        if self.brought > 0 {
            self.meter.restart();
        }
        self.settle_on_level(Tick::now());
    }

    #[inline]
    fn visit_if_due(&mut self, parts: &mut Parts) {
        if self.touches.is_full() || self.brought >= self.session.orders().step.max(1) {
            self.visit(parts);
        }
    }

    fn note_brought(&mut self, file: FileName, page: u32, disk_pages: u32) {
        if disk_pages > 0 {
            self.brought = self.brought.saturating_add(disk_pages);
            self.touches.push(Touch {
                file,
                first: page,
                end: page,
                disk_pages,
                ..Touch::default()
            });
        }
    }

    fn settle_meter(&mut self) {
        if let Some((file, disk_pages)) = self.meter.settle() {
            let page = self.streams.current().next();
            self.note_brought(file, page, disk_pages);
        }
    }

    /// The segment is about to serve a read, perhaps from disk.
    #[inline]
    pub fn stand_back(&mut self) {
        if self.is_tracking {
            self.settle_meter();
            self.meter.stop();
        }
    }

    /// The segment has served these bytes, which the kernel alone would have had to hold too.
    #[inline]
    pub fn note_served(
        &mut self,
        parts: &mut Parts,
        file: FileName,
        bytes: &Range<u64>,
        has_missed: bool,
    ) {
        if self.session.standing() != Standing::Full {
            return;
        }
        let Range { start: first, end } = pages_of(bytes);
        if self.session.shape().is_any_sampled(file, first..end) {
            self.touches.push(Touch {
                file,
                first,
                end,
                disk_pages: has_missed.into(),
                way: Way::Served,
                ..Touch::default()
            });
            self.visit_if_due(parts);
        }
    }

    #[inline]
    fn fetches(&self, cache: &Cache, descriptor: &Descriptor) -> bool {
        let orders = self.session.orders();
        // Large folios from before the steering would stay in its way for long.
        let may_be_steered = || {
            orders.is_filling_up || descriptor.stamp.size / PAGE as u64 > orders.capacity / 4 * 3
        };
        orders.mode == Mode::Steering
            || descriptor.is_writable && may_be_steered()
            // The kernel's read-ahead knows nothing of what a large segment holds.
            || cache.geometry().sizing == Sizing::Chosen
    }

    /// Before the kernel answers a read of `length` bytes, at `offset` or else at the file offset.
    #[inline]
    pub fn before(&mut self, parts: &mut Parts, number: i32, offset: Option<u64>, length: usize) {
        if self.is_tracking {
            self.prepare(parts, number, offset, length);
        }
        let descriptor = parts.descriptors.record(number);
        if descriptor.filesystem.is_uncounted()
            && self.ahead != Ahead::Fetched
            && parts.host.settings.spill
            && let Some(bytes) = descriptor.expected_range(offset, length)
        {
            self.survey
                .before_read(parts.host, descriptor, pages_of(&bytes));
        }
    }

    fn prepare(&mut self, parts: &mut Parts, number: i32, offset: Option<u64>, length: usize) {
        let descriptor = parts.descriptors.record(number);
        let file = descriptor.name();
        if offset.is_none() && !std::mem::replace(&mut descriptor.is_position_sure, true) {
            descriptor.position =
                seek(descriptor.file(), SeekFrom::Current(0)).unwrap_or(descriptor.position);
        }
        let start = offset.unwrap_or(descriptor.position);
        let length = (length as u64).min(descriptor.stamp.size.saturating_sub(start));
        let Some(bytes) = descriptor
            .expected_range(offset, length as usize)
            .filter(|bytes| !bytes.is_empty())
        else {
            return;
        };
        if !self.meter.is_on(file) {
            self.settle_meter();
            self.meter.start(file);
        }
        if self.fetches(parts.cache, descriptor) && self.survey.allows_fetching(descriptor) {
            self.streams.follow(file.id(), pages_of(&bytes));
            self.ahead = Ahead::Followed;
            if !is_left_to_kernel(
                parts.cache,
                self.session.orders(),
                descriptor,
                self.streams.current(),
            ) {
                let descriptor = *descriptor;
                self.fetch_for(parts, &descriptor, pages_of(&bytes));
                self.ahead = Ahead::Fetched;
            }
        }
    }

    /// Asks for a read's pages, and for its stream's lead if that is due.
    fn fetch_for(&mut self, parts: &mut Parts, descriptor: &Descriptor, read: Range<u32>) {
        let stream = self.streams.current();
        stream.note_misses(read.end - read.start);
        let lead = stream
            .lead(descriptor.advice)
            .min(self.session.orders().lead);
        let mut next = stream.asked_until.max(read.start);
        if next >= read.end.saturating_add(lead / 2) {
            return;
        }
        // A stream that may end or skip is read ahead of only while it misses: what it does not use
        // would be dropped, and fetched again on every pass.
        let is_missing = stream.asked_until > read.start
            && read.start.saturating_sub(stream.last_miss) <= lead.saturating_mul(2);
        let mut leads = stream.is_dense() || is_missing && stream.last_miss != 0;
        if !leads && next < read.end {
            leads = self.fetch(parts, descriptor, next..read.end) > 0;
            next = read.end;
        }
        let last = pages_of(&(0..descriptor.stamp.size)).end;
        let mut end = if leads {
            read.end.saturating_add(lead).min(last)
        } else {
            read.end
        };
        if parts.cache.geometry().sizing == Sizing::Chosen {
            let orders = self.session.orders();
            let is_taken = |&page: &u32| {
                is_segments(
                    parts.cache,
                    orders,
                    descriptor,
                    u64::from(page) * PAGE as u64,
                )
            };
            end = (next.max(read.end)..end).find(is_taken).unwrap_or(end);
        }
        self.fetch(parts, descriptor, next..end);
        self.streams.current().asked_until = end.max(next);
    }

    /// Returns how many of the pages came from disk.
    fn fetch(&mut self, parts: &mut Parts, descriptor: &Descriptor, mut pages: Range<u32>) -> u32 {
        let (mut missed, file) = (0u32, descriptor.name().id());
        if pages.is_empty() {
            return 0;
        }
        // Only the kernel's count would show that a hunch was wrong.
        let is_uncounted = descriptor.filesystem.is_uncounted();
        if !is_uncounted && self.session.hunches.are_resident(file, pages.clone()) {
            self.unchecked = self.unchecked.saturating_add(pages.end - pages.start);
            if self.unchecked >= UNCHECKED_PAGES {
                self.check_hunches(descriptor.name(), pages.start);
            }
            return 0;
        }
        while !pages.is_empty() {
            let (first, end) = (
                pages.start,
                pages.end.min(
                    pages
                        .start
                        .saturating_add(self.session.orders().lead.max(REQUEST_PAGES)),
                ),
            );
            if is_uncounted {
                let absent = self.survey.before_fetch(parts.host, descriptor, first..end);
                self.meter.add_surveyed(absent);
            }
            request(descriptor.file(), first..end);
            self.meter.count(end - first);
            self.session.hunches.add(file, first..end);
            let disk_pages = self.meter.measure();
            if std::mem::take(&mut self.unchecked) > 0 && disk_pages > end - first {
                self.session.hunches.doubt();
            }
            if disk_pages > 0 {
                let stream = self.streams.current();
                stream.last_miss = stream.next();
                parts.counts[Buffered::Spill] += 1;
                self.touches.push(Touch {
                    file: descriptor.name(),
                    first,
                    end,
                    disk_pages,
                    way: Way::Fetched,
                    ..Touch::default()
                });
                self.brought = self.brought.saturating_add(disk_pages);
                self.visit_if_due(parts);
            }
            (pages.start, missed) = (end, missed.saturating_add(disk_pages));
        }
        missed
    }

    fn check_hunches(&mut self, file: FileName, page: u32) {
        self.meter.count(std::mem::take(&mut self.unchecked));
        let disk_pages = self.meter.measure();
        if disk_pages > 0 {
            self.session.hunches.doubt();
            self.note_brought(file, page, disk_pages);
        }
    }

    /// Whether a read that the kernel has answered is to be noted, by `follow` and then `after`.
    #[inline]
    pub fn wants(&mut self, host: &Host, descriptor: &Descriptor, bytes: &Range<u64>) -> bool {
        let pages = pages_of(bytes);
        self.pages = self.pages.saturating_add(pages.end - pages.start);
        if descriptor.filesystem.is_uncounted() {
            let brought = self.survey.after_read(host, descriptor, pages.clone());
            self.meter.add_surveyed(brought);
        }
        let part = descriptor.stamp.key.inode ^ u64::from(pages.start >> GLANCED_PART_SHIFT) << 32;
        let is_glanced = || self.pages < FIRST_PAGES || mix(part).is_multiple_of(GLANCE);
        self.is_tracking
            || is_glanced() && self.session.standing() != Standing::Unused && host.settings.spill
    }

    /// The read's stream.
    #[inline]
    pub fn follow(&mut self, descriptor: &Descriptor, bytes: &Range<u64>) -> &mut Stream {
        let (file, pages) = (descriptor.name(), pages_of(bytes));
        let mut ahead = std::mem::take(&mut self.ahead);
        if ahead == Ahead::Nothing || self.streams.current().next() != pages.end {
            self.streams.follow(file.id(), pages.clone());
            ahead = Ahead::Followed;
        }
        if ahead == Ahead::Followed && self.meter.is_on(file) {
            let stream = self.streams.current();
            let together = if stream.length() >= LONG_SCAN {
                4 * MEASURED_PAGES
            } else {
                MEASURED_PAGES
            };
            if self.meter.count(pages.end - pages.start) >= together
                || bytes.end >= descriptor.stamp.size
                || stream.is_new()
            {
                let disk_pages = self.meter.measure();
                self.note_brought(file, pages.start, disk_pages);
            }
        }
        self.streams.current()
    }

    #[inline]
    pub fn after(
        &mut self,
        parts: &mut Parts,
        number: i32,
        bytes: &Range<u64>,
        signature: Signature,
    ) {
        let descriptor = parts.descriptors.record(number);
        let (file, pages, is_at_end) = (
            descriptor.name(),
            pages_of(bytes),
            bytes.end >= descriptor.stamp.size,
        );
        let used = Touch {
            file,
            first: pages.start,
            end: pages.end,
            signature,
            ..Touch::default()
        };
        let unfinished = if is_at_end {
            u32::MAX
        } else {
            (bytes.end / PAGE as u64) as u32
        };
        if self.touches.extend(self.streams.place(), used, unfinished) >= MAX_WAITING {
            self.visit(parts);
        }
        self.visit_if_due(parts);
    }

    /// Before the program closes a descriptor: its file's path is noted and its victims are dropped
    /// while it is still open.
    pub fn before_close(&mut self, parts: &mut Parts, descriptor: &Descriptor) {
        let is_noted = self.pages < FIRST_PAGES && self.pages >= WORTH_TELLING
            || descriptor.stamp.size >= 1 << 20;
        if (self.is_tracking || is_noted)
            && !self.touches.is_empty()
            && parts.host.process.is_caller()
        {
            self.touches.close_files(|file| file == descriptor.name());
            self.visit_for(parts, true);
            self.meter.stop();
        }
    }
}
