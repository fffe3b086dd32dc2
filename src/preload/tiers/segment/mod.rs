//! The first tier: blocks in shared memory. It checks the file, copies hits out, and fills misses.

mod file_offset;
pub mod growth;
mod miss;
pub mod reader;
pub mod reads_in_flight;
pub(super) mod source;
mod writers;
