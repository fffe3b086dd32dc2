//! Which file the thread's reads from disk were for. The kernel keeps one count a thread, which page
//! faults and path look-ups move too, so it is read right before and after a file's reads.

use pcc_ledger::FileName;
use pcc_system::PAGE;
use pcc_system::usage::DiskUse;

/// All zeroes is measuring nothing.
#[derive(Default)]
pub struct Meter {
    file: FileName,
    last: DiskUse,
    /// Pages that were read or asked for since then.
    unmeasured: u32,
    /// Pages that came since then, and that the kernel does not count.
    surveyed: u32,
    is_file_cold: bool,
}

impl Meter {
    #[inline]
    pub fn is_on(&self, file: FileName) -> bool {
        self.file == file
    }

    pub fn start(&mut self, file: FileName) {
        *self = Self {
            file,
            last: DiskUse::of_thread().unwrap_or_default(),
            unmeasured: 0,
            surveyed: 0,
            is_file_cold: false,
        };
    }

    /// After the thread has read from disk for other files.
    pub fn restart(&mut self) {
        self.last = DiskUse::of_thread().unwrap_or_default();
    }

    /// For when the thread reads from disk in some other way.
    #[inline]
    pub fn stop(&mut self) {
        (self.file, self.unmeasured) = (FileName::default(), 0);
    }

    /// Returns how many pages have gone unmeasured.
    #[inline]
    pub fn count(&mut self, pages: u32) -> u32 {
        self.unmeasured = self.unmeasured.saturating_add(pages);
        self.unmeasured
    }

    pub fn add_surveyed(&mut self, pages: u32) {
        self.surveyed = self.surveyed.saturating_add(pages);
        self.is_file_cold |= pages > 0;
    }

    /// The pages from disk since the last measure.
    pub fn measure(&mut self) -> u32 {
        let now = DiskUse::of_thread().unwrap_or_default();
        let (last, asked) = (
            std::mem::replace(&mut self.last, now),
            std::mem::take(&mut self.unmeasured),
        );
        let pages = now
            .bytes
            .saturating_sub(last.bytes)
            .div_ceil(PAGE as u64)
            .min(u32::MAX.into()) as u32;
        let pages = match (now.major_faults == last.major_faults, self.is_file_cold) {
            (true, _) => pages,
            (false, true) => pages.min(asked),
            (false, false) => 0,
        };
        self.is_file_cold |= pages > 0;
        pages.saturating_add(std::mem::take(&mut self.surveyed))
    }

    /// Measures what is left of a file's reads, some time after the last. Other things may have been
    /// read since, so a file that has been resident so far gets nothing.
    pub fn settle(&mut self) -> Option<(FileName, u32)> {
        (self.unmeasured > 0 && self.is_file_cold).then(|| (self.file, self.measure()))
    }
}
