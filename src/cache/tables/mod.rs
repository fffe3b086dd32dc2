//! What the segment's regions mean. Each table is a borrowed view, free to make, that alone touches
//! its entries and its words of the header. What spans several tables is in `operations`.
//!
//! A method that changes a table is for the holder of the lock, unless it says otherwise.

pub(crate) mod blocks;
mod chains;
pub(crate) mod files;
pub(crate) mod intents;
pub(crate) mod jobs;
pub(crate) mod mapped_files;
pub(crate) mod notes;
pub(crate) mod processes;
