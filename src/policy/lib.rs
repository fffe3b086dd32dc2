//! Which block goes. Safe Rust over lent memory, with no I/O.

mod units;

pub use units::*;
