//! Mapped files in the second tier. No call shows a page fault, so the page tables are looked at: by a
//! *watcher* thread once the files outgrow the room, and otherwise only as a mapping goes.
//!
//! | the program | how that is seen |
//! |---|---|
//! | uses a page for the first time, or after its eviction | the page appears in the page tables |
//! | uses pages again that stayed | a *tripwire* appears: one page of their region, evicted on purpose |
//! | does so in a file that it may not evict from | a sweep comes out on their far side |
//!
//! Only *sweeps*, long runs of pages, go to the ledger. Hits on scattered pages cannot be seen, so those
//! are left to the kernel, which sees them.
//!
//! Pages leave by `MADV_PAGEOUT` or `MADV_COLD`, which change no byte at any address. So a mapping that
//! has changed behind the hooks' back costs time at most.

mod bits;
mod mapping;
mod survey;
mod table;
pub mod watcher;

pub use mapping::{Mapping, Origin};
