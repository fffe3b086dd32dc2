//! Private to the library and the command: its names may change in any release.
//!
//! The shared segment: blocks, the files they belong to, and who is using them.
//!
//! Who may touch what, when:
//!
//! 1. Anybody may look a block up and copy it out, with no lock. The copy counts only if the
//!    slot's version and the file's incarnation are the same afterwards (`hit`). The slot keeps
//!    its memory meanwhile (`copies`).
//! 2. Everything else that changes the index, the file table, the policy or a ledger holds the one lock
//!    (`lock`), and never waits for a disk while it does.
//! 3. A slot that is being filled belongs to its filler until the filler lets go or is proved
//!    dead (`fill`, `liveness`). Others may only take it out of the index.
//! 4. The cache never holds the only copy of anything, so every doubt is settled by forgetting
//!    (`wipe`).
//!
//! Nothing that the library calls here allocates, panics or trusts a number read from the segment.
//!
//! The rooms import downward only: `facade`, `operations`, `tables`, `shared_memory`, `counters`.
#![deny(unsafe_code)]

pub mod counters;
mod facade;
mod operations;
#[allow(unsafe_code)]
mod shared_memory;
mod tables;

#[cfg(test)]
mod interleaving;
#[cfg(test)]
mod tests;

pub use facade::cache::Cache;
pub use facade::locked::Locked;
pub use facade::segment;
pub use operations::check::Checked;
pub use operations::fill::{Obstacle, Run, Span};
pub use operations::hit::{Guess, Hit, MAX_COPY, Use};
pub use operations::inspect::{FileRow, ProcessRow, ProgramRow, SiteFrame, Snapshot};
pub use operations::ledger::{JobRow, rescaled};
pub use operations::write::Writing;
pub use pcc_policy::Damaged;
pub use shared_memory::layout::{Geometry, LAYOUT, Sizing};

pub use tables::blocks::pending::MAX_RUN;
pub use tables::files::{FileHandle, FileKey, Instance, Known, Stamp};
pub use tables::mapped_files::MappedFiles;
pub use tables::notes::Note;
pub use tables::processes::Member;
