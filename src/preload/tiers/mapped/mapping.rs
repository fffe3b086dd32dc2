//! One mapping, and what the page tables have shown of each of its chunks.

use std::ops::Range;

use bytemuck::Zeroable;
use pcc_ledger::FileName;
use pcc_policy::{FileId, Signature};
use pcc_system::PAGE;
use pcc_system::page_cache::mapped::{PageTables, is_resident, offer, page_out};

use super::bits::{Bits, CHUNK};
use crate::runtime::allocator::Zeroed;

/// A shorter run may be the kernel's reading around one fault.
const SWEEP_PAGES: u32 = 192;
/// How many pages of a new mapping the page cache is asked about.
const MOST_QUESTIONS: u32 = 1024;

/// Counts of the pages used: through this process's mappings, and by the job in any way.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Time {
    pub own: u64,
    pub job: u64,
}

impl Time {
    pub const END: Self = Self {
        own: u64::MAX,
        job: u64::MAX,
    };

    pub fn advance(&mut self, pages: u64) {
        (self.own, self.job) = (self.own + pages, self.job + pages);
    }
}

/// Which file a mapping shows, and who made it.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    pub file: FileName,
    /// The file and the opening as a trace names them.
    pub id: FileId,
    pub opening: u32,
    pub size: u64,
    pub signature: Signature,
}

#[derive(Clone, Copy, Zeroable)]
struct Chunk {
    present: Bits,
    /// Used, and not told yet. While there are any, the chunk is *active*.
    fresh: Bits,
    /// Paged out by us, and not seen since.
    dropped: Bits,
    used_at: Time,
    /// Counts of the fresh pages: those not held against the disk's count yet, those that came from
    /// disk, those that were there, and those that we had dropped.
    unsettled: u16,
    cold: u16,
    warm: u16,
    regretted: u16,
    /// Those of the fresh pages that were in place all along.
    implied: u16,
    /// The page plus one.
    tripwire: u16,
    /// The ledger has its pages.
    is_swept: bool,
    /// It was in the page cache when it was mapped, and has not been seen to leave.
    is_warm: bool,
    was_cold: bool,
    is_guessed: bool,
    /// It has outlasted a turn of the job's memory with no tripwire to tell whether it is in use.
    is_silent: bool,
    is_offered: bool,
}

/// Pages of one chunk that the program has used.
pub struct Use {
    /// The chunk's first page in the file.
    pub base: u32,
    pub pages: Bits,
    pub is_sweep: bool,
    pub disk_pages: u32,
    /// The disk's count left no doubt that all came from there.
    pub is_cold: bool,
    pub regretted: u32,
    /// How many of the pages did not appear, but were in place all along.
    pub implied: u32,
}

/// All zeroes is none.
#[derive(Default)]
pub struct Mapping {
    pub origin: Origin,
    pub path: Zeroed<u8>,
    /// Where the file's first page would be.
    file_address: usize,
    /// The file's pages that are mapped.
    pages: Range<u32>,
    /// `chunks` start at this one of the file.
    first_chunk: u32,
    chunks: Zeroed<Chunk>,
    /// The active chunks, in the order of their first use.
    active: Zeroed<u32>,
    active_count: usize,
    /// A region has this many chunks, and one tripwire.
    region: u32,
    /// Chunks before a tripwire that has gone off, or that a sweep has passed unseen.
    passed: [Range<u32>; 2],
    last_swept: Option<u32>,
    pub present: u64,
    pub offered: u64,
    has_paged_out: bool,
    has_failed: bool,
}

impl Mapping {
    pub fn new(origin: Origin, path: &[u8], address: usize, pages: Range<u32>) -> Option<Self> {
        let first_chunk = pages.start / CHUNK;
        let count = (pages.end.div_ceil(CHUNK) - first_chunk) as usize;
        Some(Self {
            origin,
            path: Zeroed::copy_of(path)?,
            file_address: address.wrapping_sub(pages.start as usize * PAGE),
            pages,
            first_chunk,
            chunks: Zeroed::new(count)?,
            active: Zeroed::new(count)?,
            region: 1,
            ..Self::default()
        })
    }

    /// Notes what the page cache has already. Only for a file that `mincore` tells the truth about.
    pub fn find_warm(&mut self) {
        let stride = self.chunk_count().div_ceil(MOST_QUESTIONS).max(1);
        for first in (0..self.chunk_count()).step_by(stride as usize) {
            let pages = self.within(first, &self.pages);
            if is_resident(self.address_of(self.base(first) + pages.start.midpoint(pages.end))) {
                let group = self.chunks[first as usize..].iter_mut();
                group
                    .take(stride as usize)
                    .for_each(|chunk| chunk.is_warm = true);
            }
        }
    }

    /// For a page that is not in the page table.
    fn check_warm(&mut self, tables: &PageTables, chunk: u32, page: u32) {
        let address = self.address_of(self.base(chunk) + page);
        let chunk = &mut self.chunks[chunk as usize];
        if chunk.is_warm && !tables.is_resident(address) {
            chunk.is_warm = false;
        }
    }

    pub fn pages(&self) -> Range<u32> {
        self.pages.clone()
    }

    pub fn addresses(&self) -> Range<usize> {
        self.address_of(self.pages.start)..self.address_of(self.pages.end)
    }

    pub fn chunk_count(&self) -> u32 {
        self.chunks.len() as u32
    }

    fn address_of(&self, page: u32) -> usize {
        self.file_address.wrapping_add(page as usize * PAGE)
    }

    fn base(&self, chunk: u32) -> u32 {
        (self.first_chunk + chunk) * CHUNK
    }

    /// The part of some pages of the file that is mapped and in the chunk, counted from its start.
    fn within(&self, chunk: u32, pages: &Range<u32>) -> Range<u32> {
        let place = |page: u32| {
            let mapped = page.clamp(self.pages.start, self.pages.end);
            mapped.saturating_sub(self.base(chunk)).min(CHUNK)
        };
        place(pages.start)..place(pages.end)
    }

    fn is_full(&self, chunk: u32) -> bool {
        self.chunks[chunk as usize].present == Bits::of(self.within(chunk, &self.pages))
    }

    /// Gives up the pages at these addresses. Of two parts that remain, the larger stays watched.
    pub fn cut(&mut self, gone: &Range<usize>) {
        let own = self.addresses();
        let page = |address: usize| {
            let inside = address.clamp(own.start, own.end) - own.start;
            self.pages.start + inside.div_ceil(PAGE) as u32
        };
        let parts = [
            self.pages.start..page(gone.start),
            page(gone.end)..self.pages.end,
        ];
        self.pages = parts.into_iter().max_by_key(Range::len).unwrap_or_default();
        for chunk in 0..self.chunk_count() {
            let left = Bits::of(self.within(chunk, &self.pages));
            let present = self.chunks[chunk as usize].present;
            if !(present - left).is_empty() {
                self.set_present(chunk, present & left);
            }
        }
    }

    fn set_present(&mut self, chunk: u32, present: Bits) {
        let chunk = &mut self.chunks[chunk as usize];
        let [old, new] = [chunk.present, present].map(|bits| u64::from(bits.count()));
        chunk.present = present;
        self.present = self.present + new - old;
        if chunk.is_offered {
            self.offered = self.offered + new - old;
        }
    }

    fn set_offered(&mut self, chunk: u32, is_offered: bool) {
        let present = self.chunks[chunk as usize].present;
        self.set_present(chunk, Bits::default());
        self.chunks[chunk as usize].is_offered = is_offered;
        self.set_present(chunk, present);
    }

    fn read(&self, tables: &PageTables, chunk: u32, pages: Range<u32>) -> Option<Bits> {
        let (address, mut bits) = (self.base(chunk) + pages.start, Bits::default());
        let found = |at: usize| bits.insert(pages.start + at as u32);
        tables.find(self.address_of(address), pages.len(), found)?;
        Some(bits)
    }

    /// Reads a chunk's page table, and returns how many pages are new in it.
    fn scan(&mut self, tables: &PageTables, number: u32, now: Time) -> u32 {
        let Some(present) = self.read(tables, number, self.within(number, &self.pages)) else {
            return 0;
        };
        let old = self.chunks[number as usize].present;
        if present == old {
            return 0;
        }
        self.set_present(number, present);
        if let Some(page) = (old - present).last() {
            self.check_warm(tables, number, page);
        }
        let new = present - old;
        if new.is_empty() {
            return 0;
        }
        self.set_offered(number, false);
        let chunk = &mut self.chunks[number as usize];
        if chunk.fresh.is_empty() {
            self.active[self.active_count] = number;
            self.active_count += 1;
        }
        let add = |count: u16, pages: Bits| count.saturating_add(pages.count() as u16);
        match chunk.is_warm {
            true => chunk.warm = add(chunk.warm, new),
            false => chunk.unsettled = add(chunk.unsettled, new),
        }
        chunk.regretted = add(chunk.regretted, new & chunk.dropped);
        (chunk.fresh, chunk.dropped) = (chunk.fresh | new, chunk.dropped - new);
        chunk.used_at = now;
        if chunk.tripwire != 0 && present.contains(u32::from(chunk.tripwire) - 1) {
            chunk.warm = add(chunk.warm, present - chunk.fresh);
            chunk.implied = add(0, present - chunk.fresh);
            (chunk.tripwire, chunk.fresh) = (0, chunk.fresh | present);
        }
        new.count()
    }

    /// Scans a chunk, and those after and before it while they have new pages. Returns their number.
    fn trace_from(&mut self, tables: &PageTables, first: u32, now: Time) -> u32 {
        let is_known = !self.chunks[first as usize].fresh.is_empty();
        let (mut found, queued) = (0, self.active_count);
        for chunk in first..self.chunk_count() {
            let is_done = !self.chunks[chunk as usize].fresh.is_empty() && self.is_full(chunk);
            match if is_done {
                0
            } else {
                self.scan(tables, chunk, now)
            } {
                0 if chunk > first || !is_known => break,
                new => found += new,
            }
        }
        // It may have begun earlier, or run backwards.
        let earlier = if found > 0 { 0..first } else { 0..0 };
        for chunk in earlier.rev() {
            let is_active = !self.chunks[chunk as usize].fresh.is_empty();
            let new = if is_active {
                0
            } else {
                self.scan(tables, chunk, now)
            };
            if new == 0 {
                break;
            } else if !is_known {
                self.active[queued..self.active_count].rotate_right(1);
            }
            found += new;
        }
        found
    }

    /// Looks where the program was last seen. Returns how many pages are new.
    pub fn follow(&mut self, tables: &PageTables, now: Time) -> u64 {
        (0..self.active_count)
            .map(|place| u64::from(self.trace_from(tables, self.active[place], now)))
            .sum()
    }

    /// Whether only an eviction by the kernel could change the chunk.
    pub fn is_settled(&self, chunk: u32) -> bool {
        self.chunks[chunk as usize].tripwire == 0 && self.is_full(chunk)
    }

    /// Looks at one page of a chunk, and further if that has changed. Returns how many pages are new.
    pub fn probe(&mut self, tables: &PageTables, chunk: u32, salt: u32, now: Time) -> u64 {
        let (known, pages) = (
            &self.chunks[chunk as usize],
            self.within(chunk, &self.pages),
        );
        let Some(offset) = salt.checked_rem(pages.len() as u32) else {
            return 0;
        };
        let tripwire = u32::from(known.tripwire).checked_sub(1);
        let page = tripwire.unwrap_or(pages.start + offset);
        match self.read(tables, chunk, page..page + 1) {
            Some(bits) if bits.contains(page) != known.present.contains(page) => {
                self.trace_from(tables, chunk, now).into()
            }
            Some(bits) if bits.is_empty() && tripwire.is_none() => {
                self.check_warm(tables, chunk, page);
                0
            }
            _ => 0,
        }
    }

    /// Looks at all of it. Returns how many pages are new.
    pub fn scan_all(&mut self, tables: &PageTables, now: Time) -> u64 {
        (0..self.chunk_count())
            .map(|chunk| u64::from(self.scan(tables, chunk, now)))
            .sum()
    }

    /// How many new pages may have come from disk.
    pub fn unsettled(&self) -> u64 {
        let active = self.active[..self.active_count].iter();
        active
            .map(|&chunk| u64::from(self.chunks[chunk as usize].unsettled))
            .sum()
    }

    /// Takes the new pages for cold as far as `pool` reaches, the latest first. With `only_likely`, just
    /// those that we had dropped, or that go on from cold ones.
    pub fn settle(&mut self, pool: &mut i64, is_sure: bool, only_likely: bool) {
        for &number in self.active[..self.active_count].iter().rev() {
            let before = &self.chunks[number.saturating_sub(1) as usize];
            let follows_cold = before.cold > 0 || before.was_cold && before.fresh.is_empty();
            let chunk = &mut self.chunks[number as usize];
            let is_likely = chunk.regretted > 0 || chunk.cold > 0 || follows_cold;
            if chunk.unsettled == 0 || only_likely && !is_likely {
                continue;
            }
            let new = std::mem::take(&mut chunk.unsettled);
            let cold = match is_sure {
                true => new,
                false => (*pool).clamp(0, new.into()) as u16,
            };
            *pool -= i64::from(cold);
            chunk.cold = chunk.cold.saturating_add(cold);
            chunk.warm = chunk.warm.saturating_add(new - cold);
            chunk.is_guessed |= !is_sure && cold > 0;
        }
    }

    /// The next use to tell of, among those that ended before `left_by`.
    pub fn take_use(&mut self, left_by: Time, now: Time) -> Option<Use> {
        if let Some(passed) = self.take_passed(now) {
            return Some(passed);
        }
        let active = &self.active[..self.active_count];
        let is_left = |&chunk: &u32| {
            let used_at = self.chunks[chunk as usize].used_at;
            used_at.own < left_by.own || used_at.job < left_by.job
        };
        let place = active.iter().position(is_left)?;
        let number = active[place];
        let is_sweep = self.is_sweep(number);
        if is_sweep && self.last_swept != Some(number) {
            self.passed = self.passed_before(number);
            self.last_swept = Some(number);
            if let Some(passed) = self.take_passed(now) {
                return Some(passed);
            }
        }
        self.active.copy_within(place + 1..self.active_count, place);
        self.active_count -= 1;
        let base = self.base(number);
        let chunk = &mut self.chunks[number as usize];
        let used = Use {
            base,
            pages: chunk.fresh,
            is_sweep,
            disk_pages: u32::from(chunk.cold).min(chunk.fresh.count()),
            is_cold: chunk.warm == 0 && !chunk.is_guessed,
            regretted: chunk.regretted.min(chunk.cold).into(),
            implied: std::mem::take(&mut chunk.implied).into(),
        };
        (chunk.is_swept, chunk.was_cold) = (chunk.is_swept || is_sweep, chunk.cold > chunk.warm);
        (chunk.cold, chunk.warm, chunk.regretted) = (0, 0, 0);
        (chunk.fresh, chunk.is_guessed, chunk.is_silent) = Default::default();
        Some(used)
    }

    fn is_sweep(&self, chunk: u32) -> bool {
        let least = SWEEP_PAGES.min(self.within(chunk, &self.pages).len() as u32);
        let mut runs = self.chunks[chunk as usize].fresh.runs();
        runs.any(|run| run.len() as u32 >= least)
    }

    /// The chunks that a sweep has probably passed on its way to this one, their pages all in place.
    fn passed_before(&self, chunk: u32) -> [Range<u32>; 2] {
        let after_last = self.last_swept.map_or(0, |last| last + 1);
        let is_quiet = |chunk: &u32| self.chunks[*chunk as usize].fresh.is_empty();
        if self.has_failed && !self.has_paged_out {
            let way = match after_last <= chunk {
                true => [after_last..chunk, 0..0],
                false => [after_last..self.chunk_count(), 0..chunk],
            };
            let mut chunks = way.iter().cloned().flatten();
            let is_open = chunks.all(|chunk| is_quiet(&chunk) && self.is_full(chunk));
            return if is_open { way } else { Default::default() };
        }
        let start = chunk / self.region * self.region;
        let start = if (start..=chunk).contains(&after_last) {
            after_last
        } else {
            start
        };
        let is_hit = self.chunks[chunk as usize].warm > 0 && self.has_paged_out;
        [if is_hit { start..chunk } else { 0..0 }, 0..0]
    }

    fn take_passed(&mut self, now: Time) -> Option<Use> {
        let chunks = &self.chunks;
        let is_untold = |&chunk: &u32| {
            let chunk = &chunks[chunk as usize];
            chunk.is_swept && chunk.fresh.is_empty() && !chunk.present.is_empty()
        };
        let number = self.passed.iter_mut().flatten().find(is_untold)?;
        self.set_offered(number, false);
        let chunk = &mut self.chunks[number as usize];
        (chunk.used_at, chunk.is_silent) = (now, false);
        Some(Use {
            base: self.base(number),
            pages: self.chunks[number as usize].present,
            is_sweep: true,
            disk_pages: 0,
            is_cold: false,
            regretted: 0,
            implied: self.chunks[number as usize].present.count(),
        })
    }

    /// How many pages have been in place since before `since` with no way to see their use.
    pub fn silent(&mut self, since: u64) -> u64 {
        let mut pages = 0;
        for region in self.chunks.chunks_mut(self.region as usize) {
            let is_wired = region.iter().any(|chunk| chunk.tripwire != 0);
            for chunk in region
                .iter_mut()
                .filter(|chunk| chunk.is_swept && !chunk.is_offered)
            {
                chunk.is_silent |= !is_wired && chunk.used_at.job < since;
                pages += u64::from(chunk.is_silent) * u64::from(chunk.present.count());
            }
        }
        pages
    }

    /// The page for a tripwire, of each region that has none and was last used before `left_by`.
    pub fn unwired(&mut self, region: u32, left_by: u64) -> impl Iterator<Item = u32> {
        self.region = region;
        let first = self.first_chunk;
        let regions = self.chunks.chunks(region as usize).zip(0..);
        regions.filter_map(move |(chunks, number): (_, u32)| {
            let is_kept = |chunk: &Chunk| chunk.is_swept && !chunk.present.is_empty();
            let last = chunks.iter().rposition(is_kept)?;
            let is_due = |chunk: &Chunk| chunk.tripwire == 0 && chunk.used_at.job < left_by;
            let base = (first + number * region + last as u32) * CHUNK;
            chunks
                .iter()
                .all(is_due)
                .then_some(base + chunks[last].present.last()?)
        })
    }

    /// Sets a tripwire, or if the page is somebody else's, lets its region wait.
    pub fn wire(&mut self, tables: &PageTables, page: u32, is_ours: bool, now: Time) {
        let (number, offset) = (page / CHUNK - self.first_chunk, page % CHUNK);
        let chunk = &mut self.chunks[number as usize];
        chunk.used_at = now;
        if is_ours
            && chunk.present.contains(offset)
            && self.evict(tables, number, Bits::of(offset..offset + 1))
        {
            self.chunks[number as usize].tripwire = offset as u16 + 1;
        }
    }

    /// Says whether any page left.
    fn evict(&mut self, tables: &PageTables, chunk: u32, pages: Bits) -> bool {
        let whole = self.within(chunk, &self.pages);
        // Since the last scan a page may have become a private copy, which would go to swap.
        let pages = pages & self.read(tables, chunk, whole.clone()).unwrap_or_default();
        for run in pages.runs() {
            page_out(self.address_of(self.base(chunk) + run.start), run.len());
        }
        let known = self.chunks[chunk as usize].present;
        // Splitting a large folio unmaps all of it.
        let left = self.read(tables, chunk, whole).unwrap_or(known) & known;
        self.set_present(chunk, left);
        let has_worked = !(pages - left).is_empty();
        self.has_paged_out |= has_worked;
        self.has_failed |= !has_worked && !pages.is_empty();
        has_worked
    }

    /// Drops what it has of the file's `pages`. Returns how many of those need no more be done about.
    pub fn drop_pages(&mut self, tables: &PageTables, pages: &Range<u32>) -> u32 {
        let chunk_of = |page: u32| (page / CHUNK).saturating_sub(self.first_chunk);
        let chunks = chunk_of(pages.start)..(chunk_of(pages.end - 1) + 1).min(self.chunk_count());
        let mut settled = 0;
        for number in chunks {
            let named = Bits::of(self.within(number, pages));
            let chunk = &mut self.chunks[number as usize];
            settled += (named & (chunk.present | chunk.dropped)).count();
            if chunk.tripwire != 0 && named.contains(u32::from(chunk.tripwire) - 1) {
                chunk.tripwire = 0;
            }
            // What is in use will be told of, and chosen again.
            let victims = (named & chunk.present) - chunk.fresh;
            if victims.is_empty() {
                continue;
            } else if self.evict(tables, number, victims) {
                let chunk = &mut self.chunks[number as usize];
                chunk.dropped = chunk.dropped | (victims - chunk.present);
                chunk.is_warm = false;
                chunk.is_swept &= !chunk.present.is_empty();
            } else {
                for run in victims.runs() {
                    offer(self.address_of(self.base(number) + run.start), run.len());
                }
                self.set_offered(number, !self.has_paged_out);
            }
        }
        settled
    }
}
