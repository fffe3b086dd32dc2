//! What the library and the command call. Each method hands on to an operation or a table.

pub(crate) mod cache;
pub(crate) mod locked;
pub mod segment;
