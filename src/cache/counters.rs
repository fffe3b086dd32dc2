//! What is counted. Reports, `pcc stats` and their JSON are generated from these lists.

use std::fmt::{self, Display};
use std::ops::{AddAssign, Index, IndexMut};

use pcc_policy::Class;

macro_rules! named {
    ($(#[$about:meta])* $kind:ident { $($variant:ident $name:literal $help:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $(#[doc = $help] $variant,)*
        }

        impl $kind {
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            /// Its JSON field.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn help(self) -> &'static str {
                match self {
                    $(Self::$variant => $help,)*
                }
            }
        }
    };
}

named! {
    Count {
        Reads "reads" "read calls on eligible files, bypassed ones included",
        Bytes "bytes" "bytes that those calls returned",
        Hits "hits" "block references that found the block in the segment",
        Misses "misses" "block references that did not, and first uses of blocks read ahead",
        HitBytes "hit_bytes" "bytes returned from blocks that were hits",
        DiskBytes "disk_bytes" "bytes that the segment read from disk, read-ahead included",
        KernelBytes "kernel_bytes" "bytes that the segment took from the kernel's page cache",
        DiskReads "disk_reads" "requests that the segment made of the disk",
    }
}

named! {
    /// About the job as a whole, whichever tier served it.
    Job {
        DiskBytes "job_disk_bytes" "all that was read from disk by the kernel's own count, page faults too",
        Gained "gained_bytes" "about how much the kernel alone would have read from disk, and pcc did not",
        Lost "lost_bytes" "about how much pcc read from disk, and the kernel alone would not have",
        Dropped "dropped_bytes" "bytes that pcc asked the page cache to drop",
        Prefetched "prefetched_bytes" "bytes read from disk for files that were not open yet",
        Mapped "mapped_bytes" "bytes of mapped files that the program was seen to use",
        Uncounted "uncounted_reads" "reads whose cost on the disk or the network the kernel does not count",
        Unestimated "unestimated_bytes" "bytes that replaced others in a segment that works alone, with no estimate of the kernel",
    }
}

named! {
    /// Why a read went to the kernel.
    Bypass {
        Filesystem "filesystem" "the file is not on ext4, xfs, btrfs, overlayfs or what PCC_FILESYSTEMS names, or is held there in a way that the segment cannot check",
        Excluded "excluded" "PCC_INCLUDE or PCC_EXCLUDE leaves the file out",
        OwnDirect "own_direct" "the program opened the file with O_DIRECT",
        Deleted "deleted" "the file has no name any more",
        Changing "changing" "the file changed within the last second, or is being written",
        Dirty "dirty" "the kernel holds pages of the range that may not be on disk yet",
        Resident "resident" "the page cache has the range, or is to keep it",
        Yielded "yielded" "the segment has left all its memory to the job",
        Arguments "arguments" "the call has flags, or arguments that the kernel must judge",
        Nested "nested" "the call came from a signal handler during another read",
        Busy "busy" "another process held the cache's lock or the block for too long",
        NoRoom "no_room" "memory or the segment's folder is full",
        Failed "failed" "the cache's own read failed or came back short",
        NoCache "no_cache" "the segment could not be used",
        Stdio "stdio" "a stream was opened, and this libc's stdio cannot be hooked",
        Transfer "transfer" "the kernel moved the data itself: copy_file_range, sendfile or splice",
    }
}

named! {
    /// Why a disk read went through the page cache in place of O_DIRECT.
    Buffered {
        Refused "direct_refused" "O_DIRECT was refused",
        Locked "locked" "the file has a lock or lease, which a second descriptor would break",
        Threads "threads" "the process has threads, which could see a second descriptor",
        NoRing "no_io_uring" "read-ahead without io_uring is left to the kernel",
        Spill "spill" "the page cache is to keep the pages, as the second tier",
        Setting "setting" "PCC_DIRECT is off",
    }
}

const CLASSES_AT: usize = Count::ALL.len();
const JOB_AT: usize = CLASSES_AT + Class::ALL.len();
const BYPASSES_AT: usize = JOB_AT + Job::ALL.len();
const BUFFERED_AT: usize = BYPASSES_AT + Bypass::ALL.len();
pub const COUNTERS: usize = BUFFERED_AT + Buffered::ALL.len();
/// Rows of processes and programs keep the counts and the classes, but not the reasons.
pub(crate) const ROW_COUNTERS: usize = BYPASSES_AT;

/// Indexed by a `Count`, a `Class`, a `Job`, a `Bypass` or a `Buffered`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters(pub [u64; COUNTERS]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; COUNTERS])
    }
}

impl Counters {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&count| count == 0)
    }

    /// `None` if the kernel has not counted it all.
    pub fn job_disk_bytes(&self) -> Option<u64> {
        (self[Job::Uncounted] == 0).then(|| self[Job::DiskBytes])
    }

    /// By calls and through mappings.
    pub fn bytes_used(&self) -> u64 {
        self[Count::Bytes].saturating_add(self[Job::Mapped])
    }

    /// The share of the bytes used that did not come from disk.
    pub fn job_hit_ratio(&self) -> Option<f64> {
        let (read, disk) = (self.bytes_used(), self.job_disk_bytes()?);
        (read > 0).then(|| read.saturating_sub(disk) as f64 / read as f64)
    }

    /// About how much more would have been read from disk without pcc. Negative for a loss.
    pub fn saved_bytes(&self) -> Option<i64> {
        let disk = self.job_disk_bytes()?.min(i64::MAX as u64) as i64;
        let unestimated = self[Job::Unestimated].min(self[Count::DiskBytes]);
        (unestimated <= disk as u64 / 8)
            .then(|| (self[Job::Gained].wrapping_sub(self[Job::Lost]) as i64).max(-disk))
    }

    /// What a user asks first, as one line. `bytes` spells a size.
    pub fn answer<B: Display>(&self, bytes: fn(u64) -> B) -> impl Display {
        Answer(*self, bytes)
    }

    pub fn references(&self) -> u64 {
        self[Count::Hits].saturating_add(self[Count::Misses])
    }
}

struct Answer<B>(Counters, fn(u64) -> B);

impl<B: Display> Display for Answer<B> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self(counters, bytes) = self;
        write!(out, "{} read", bytes(counters.bytes_used()))?;
        let Some(disk) = counters.job_disk_bytes() else {
            return out.write_str("; the kernel does not count how much came from disk or network");
        };
        write!(out, ", {} from disk", bytes(disk))?;
        if let Some(ratio) = counters.job_hit_ratio() {
            // In whole numbers, which keeps the code for printing floats out of the library.
            let tenths = (ratio * 1000.0 + 0.5) as u32;
            write!(out, ", hit rate {}.{}%", tenths / 10, tenths % 10)?;
        }
        match counters.saved_bytes() {
            None => out.write_str(", saving unknown"),
            Some(0) => out.write_str(", nothing saved or lost"),
            Some(saved @ 1..) => write!(out, ", about {} saved", bytes(saved as u64)),
            Some(lost) => write!(out, ", about {} lost", bytes(lost.unsigned_abs())),
        }
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Counters) {
        for (sum, count) in self.0.iter_mut().zip(other.0) {
            *sum = sum.wrapping_add(count);
        }
    }
}

macro_rules! indexed_by {
    ($($kind:ident at $start:expr),*) => {$(
        impl Index<$kind> for Counters {
            type Output = u64;

            #[inline]
            fn index(&self, which: $kind) -> &u64 {
                &self.0[which as usize + $start]
            }
        }

        impl IndexMut<$kind> for Counters {
            #[inline]
            fn index_mut(&mut self, which: $kind) -> &mut u64 {
                &mut self.0[which as usize + $start]
            }
        }
    )*};
}

const COUNTS_AT: usize = 0;
indexed_by!(Count at COUNTS_AT, Class at CLASSES_AT, Job at JOB_AT, Bypass at BYPASSES_AT, Buffered at BUFFERED_AT);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answer_tells_a_gain_a_loss_and_what_is_not_known() {
        let answer = |changes: &[(Job, u64)]| {
            let mut counters = Counters::default();
            (counters[Count::Bytes], counters[Count::DiskBytes]) = (900, 300);
            counters[Job::DiskBytes] = 300;
            for &(which, count) in changes {
                counters[which] = count;
            }
            counters.answer(|bytes| bytes).to_string()
        };
        let known = |end| format!("900 read, 300 from disk, hit rate 66.7%, {end}");
        assert_eq!(answer(&[]), known("nothing saved or lost"));
        let gain = [(Job::Gained, 50), (Job::Lost, 10), (Job::Unestimated, 5)];
        assert_eq!(answer(&gain), known("about 40 saved"));
        assert_eq!(answer(&[(Job::Lost, 999)]), known("about 300 lost"));
        assert_eq!(answer(&[(Job::Unestimated, 99)]), known("saving unknown"));
        assert!(
            answer(&[(Job::Mapped, 300)]).starts_with("1200 read, 300 from disk, hit rate 75.0%")
        );
        assert!(answer(&[(Job::DiskBytes, 999)]).contains("hit rate 0.0%"));
        assert!(answer(&[(Job::Uncounted, 1)]).starts_with("900 read; the kernel does not count"));
    }
}
