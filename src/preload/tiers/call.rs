//! What a tier is asked, and what it answers.

use std::ops::Range;

use pcc_cache::counters::Bypass;
use rustix::io::Errno;

/// Where a read starts.
#[derive(Clone, Copy)]
pub enum Start {
    At(i64),
    /// At the file offset, which it moves.
    Current,
}

impl Start {
    #[inline]
    pub fn offset(self) -> Option<u64> {
        match self {
            Self::At(offset) => Some(offset as u64),
            Self::Current => None,
        }
    }
}

pub enum Answer {
    /// The call is libc's, and no business of ours.
    Ignore,
    /// The call is libc's, and counts as a read, bypassed if there is a reason.
    Pass(Option<Bypass>),
    /// These bytes of the file are in the program's buffers; if there is a reason, from the kernel.
    Done(Result<Range<u64>, Errno>, Option<Bypass>),
}

/// How the segment stands to the page cache for one read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It keeps all that is read, also what the kernel holds.
    Alone,
    /// It keeps what is cold, and reads ahead only into slots that are free.
    FirstTier,
    /// It keeps what is cold, in place of other blocks.
    Replacing,
}
