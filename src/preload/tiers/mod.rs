//! Who serves a read, and how: the `segment`, small and exact, or the `kernel`, whose page cache is
//! steered. Files that are `mapped` join the second. `choice` picks one, and both go by the job's `memory`.

pub mod call;
pub mod choice;
pub mod kernel;
pub mod mapped;
mod memory;
pub mod segment;
