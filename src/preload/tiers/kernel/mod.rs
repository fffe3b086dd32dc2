//! The second tier: the kernel answers the read, and pcc tells the job's ledger and drops its victims.
//!
//! A thread does as little as the job's state allows:
//!
//! | the job | for a read, the thread |
//! |---|---|
//! | reads nothing from disk, or little | *glances*: notes a sample of the reads, with no system call |
//! | has read much from disk | *tracks*: notes every read, and measures what came from disk |
//! | thrashes | also *fetches* by itself: no read-ahead in vain, and no large folio, which drops only whole |

pub mod dropping;
pub mod follower;
mod hunches;
mod meter;
mod prefetching;
mod reopening;
pub mod session;
mod survey;
pub mod touches;
