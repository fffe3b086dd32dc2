//! Who serves a read, and how.

pub mod call;
pub mod segment;
