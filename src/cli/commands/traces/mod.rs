//! Commands that work on traces.

pub mod sim;
pub mod trace;
