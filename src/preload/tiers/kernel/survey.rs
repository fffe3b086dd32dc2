//! Which pages come from a daemon or a server, where the kernel keeps no count of them: those that the
//! page cache lacked before the read. A sequential reader's are looked at before the kernel's
//! read-ahead gets to them.

use std::ops::Range;

use pcc_system::{PAGE, page_cache};

use crate::files::descriptor::Descriptor;
use crate::files::filesystem::Filesystem;
use crate::runtime::process::Host;
use crate::runtime::sandbox::{self, Optional};

/// One question covers this many pages, and a sequential reader is one to two of them behind.
const STRIDE: u32 = 512;
/// After this many questions in a row that found nothing absent, few scattered reads get one.
const WARM_STREAK: u32 = 64;
const OPENINGS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Paging {
    Unknown = 0,
    Cached,
    /// The daemon has asked for `direct_io`: a page that pcc fetched would be sent twice.
    Uncached,
}

/// One thread's. All zeroes is a new one.
pub struct Survey {
    opening: u32,
    /// Pages that have been looked at and not yet read, and how many of them were absent.
    ahead: Range<u32>,
    absent: u32,
    warm_streak: u32,
    untold_pages: u64,
    paging: [(u32, Paging); OPENINGS],
}

/// Nothing is absent where the kernel will not say.
fn count_absent(host: &Host, descriptor: &Descriptor, pages: Range<u32>) -> u32 {
    let last = descriptor.stamp.size.div_ceil(PAGE as u64);
    let (file, end) = (descriptor.file(), last.min(pages.end.into()));
    let count = |first: u64| {
        let end = end.min(first + u64::from(STRIDE));
        let bytes = first * PAGE as u64..end * PAGE as u64;
        let allows = |call| sandbox::allows(host.settings, call);
        let cached = allows(Optional::Cachestat).then(|| page_cache::cachestat(file, &bytes));
        let resident = (cached.flatten().map(|cached| cached.resident))
            .or_else(|| allows(Optional::Mincore).then(|| page_cache::mincore(file, &bytes))?);
        resident.map_or(0, |resident| (end - first).saturating_sub(resident) as u32)
    };
    let firsts = (u64::from(pages.start)..end).step_by(STRIDE as usize);
    host.on_own_stack(|| firsts.map(count).sum()).unwrap_or(0)
}

impl Survey {
    fn paging(&self, descriptor: &Descriptor) -> Paging {
        match self.paging[descriptor.number() as usize % OPENINGS] {
            (opening, paging) if opening == descriptor.opening => paging,
            _ => Paging::Unknown,
        }
    }

    /// Whether a read of the file would use pages that were fetched for it.
    #[inline]
    pub fn allows_fetching(&self, descriptor: &Descriptor) -> bool {
        descriptor.filesystem != Filesystem::Fuse || self.paging(descriptor) == Paging::Cached
    }

    /// Before the kernel answers a read that nothing was fetched for.
    pub fn before_read(&mut self, host: &Host, descriptor: &Descriptor, read: Range<u32>) {
        let goes_on = self.opening == descriptor.opening
            && (self.ahead.start.saturating_sub(1)..=self.ahead.end).contains(&read.start);
        if !goes_on {
            (self.opening, self.ahead, self.absent) =
                (descriptor.opening, read.start..read.start, 0);
            self.warm_streak = self.warm_streak.wrapping_add(1);
        }
        let is_skipped = self.warm_streak > WARM_STREAK && !self.warm_streak.is_multiple_of(16);
        let end = match goes_on || read.start == 0 {
            _ if self.paging(descriptor) == Paging::Uncached || is_skipped && !goes_on => return,
            true if self.ahead.end >= read.end.saturating_add(STRIDE) => return,
            true => read.end.saturating_add(2 * STRIDE),
            false => read.end,
        };
        let absent = count_absent(host, descriptor, self.ahead.end..end);
        (self.ahead.end, self.absent) = (end, self.absent.saturating_add(absent));
        if absent > 0 {
            self.warm_streak = 0;
        }
    }

    /// How many pages to put down to a read that the kernel has answered.
    pub fn after_read(&mut self, host: &Host, descriptor: &Descriptor, read: Range<u32>) -> u32 {
        if self.opening != descriptor.opening || !self.ahead.contains(&read.end.saturating_sub(1)) {
            return 0;
        }
        let pages = (read.end - read.start.max(self.ahead.start)).min(self.absent);
        (self.ahead.start, self.absent) = (read.end, self.absent - pages);
        if pages > 0 && self.paging(descriptor) == Paging::Unknown {
            let paging = match count_absent(host, descriptor, read.end - 1..read.end) {
                0 => Paging::Cached,
                _ => Paging::Uncached,
            };
            self.paging[descriptor.number() as usize % OPENINGS] = (descriptor.opening, paging);
        }
        if self.paging(descriptor) == Paging::Uncached {
            return 0;
        }
        self.untold_pages += u64::from(pages);
        pages
    }

    /// How many pages a request for these is about to bring.
    pub fn before_fetch(&mut self, host: &Host, descriptor: &Descriptor, pages: Range<u32>) -> u32 {
        let absent = count_absent(host, descriptor, pages);
        (self.ahead, self.absent) = (0..0, 0);
        self.untold_pages += u64::from(absent);
        absent
    }

    /// What has come since this was last asked.
    pub fn take_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.untold_pages) * PAGE as u64
    }
}
