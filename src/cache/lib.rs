//! The shared segment: blocks, the files they belong to, and who is using them.
//!
//! Who may touch what, when:
//!
//! 1. Anybody may look a block up and copy it out, with no lock. The copy counts only if the
//!    slot's version and the file's incarnation are the same afterwards (`hit`).
//! 2. Everything else that changes the index, the file table or the policy holds the one lock
//!    (`lock`), and never waits for a disk while it does.
//! 3. A slot that is being filled belongs to its filler until the filler lets go or is proved
//!    dead (`fill`, `presence`). Others may only take it out of the index.
//! 4. The cache never holds the only copy of anything, so every doubt is settled by forgetting
//!    (`wipe`).
//!
//! Nothing that the library calls here allocates, panics or trusts a number read from the segment.

mod check;
pub mod counters;
mod files;
mod fill;
mod hit;
mod index;
mod inspect;
mod layout;
mod lock;
mod mapped;
mod mapping;
mod notes;
mod pending;
mod presence;
mod rivalry;
mod roster;
pub mod segment;
mod slots;
mod wipe;
mod word;
mod writes;

#[cfg(test)]
mod tests;

pub use check::Checked;
pub use files::{FileHandle, FileKey, Known, Stamp};
pub use fill::{MAX_RUN, Obstacle, Run, Span};
pub use hit::{Guess, Hit, MAX_COPY, Use};
pub use inspect::{FileRow, ProcessRow, ProgramRow, SiteFrame, Snapshot};
pub use layout::{Geometry, LAYOUT};
pub use lock::Locked;
pub use mapped::MappedFiles;
pub use mapping::Cache;
pub use notes::Note;
pub use pcc_policy::Damaged;
pub use roster::Member;
pub use writes::Writing;
