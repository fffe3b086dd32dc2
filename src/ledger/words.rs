//! The words that a ledger and its host exchange.

use bytemuck::{Pod, Zeroable};
use pcc_policy::{FileId, Signature};
use pcc_system::hash::mix;

/// Names a file whatever is written to it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct FileName {
    pub device: u64,
    pub inode: u64,
}

impl FileName {
    #[inline]
    pub fn id(self) -> FileId {
        FileId(mix(mix(self.device) ^ self.inode))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Way {
    /// The program used the pages. With no pages, the touch only tells what came from disk.
    #[default]
    Used = 0,
    /// pcc asked the kernel for exactly these pages, ahead of their use.
    Fetched,
    /// The segment served the pages, so they count only towards the estimate.
    Served,
    /// The program used the pages through a mapping, and all of them came from disk.
    Faulted,
}

/// Something that happened to the pages `first..end` of a file. All zeroes is valid.
#[derive(Clone, Copy, Debug, Default)]
pub struct Touch {
    pub file: FileName,
    pub first: u32,
    pub end: u32,
    /// What the job read from disk for this file meanwhile, the kernel's read-ahead included.
    pub disk_pages: u32,
    pub way: Way,
    pub signature: Signature,
}

/// What a process has of the files that it maps and watches, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mapped {
    /// In its page tables, now and when it last told.
    pub now: u64,
    pub before: u64,
    /// The part of that which it could not drop, and has offered to the kernel.
    pub offered: u64,
    /// The part that the kernel has kept for long, with no use to be seen.
    pub silent: u64,
    /// Pages that it had dropped, and has read again outside any sweep.
    pub regretted: u32,
}

/// What some touches add to the counters, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Pages used, in the order of `Class::ALL`.
    pub classes: [u64; 3],
    /// About how many the kernel alone would have read, and the job did not.
    pub gained: u64,
    /// The other way round.
    pub lost: u64,
}
