//! Private to the library and the command: its names may change in any release.
//!
//! The ledger: which extents a job has in the kernel's page cache, and which of them should leave it.
//! Safe Rust over lent memory, with no I/O. Its host tells it what the job touched and how much memory
//! is free, and drops the victims that it names. A mistake here costs time, never a wrong byte.
//!
//! Sizes are in pages, and time is counted in pages that the job has read, so that a slow disk changes
//! no decision.
#![forbid(unsafe_code)]

mod holdings;
mod itinerary;
mod judging;
mod ledger;
mod outgoing;
mod shape;
mod tables;

mod words;

#[cfg(test)]
mod tests;

pub use judging::control::{Memory, Mode, Orders};
pub use ledger::{FileRow, Ledger, Summary};
pub use outgoing::guesses::{Guess, Guesses};
pub use outgoing::victims::{Reach, Victim, Victims};
pub use shape::Shape;
pub use words::{FileName, Mapped, Tally, Touch, Way};
