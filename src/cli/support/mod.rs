//! What the commands share. Nothing here knows a command.
//!
//! `job` runs programs, `cache` opens live caches, and `replay` runs policies over traces. Below
//! them lie `settings`, `signals`, `symbols` and `output`.

pub mod cache;
pub mod job;
pub mod output;
pub mod replay;
pub mod settings;
pub mod signals;
pub mod symbols;
mod usage;

pub use usage::Usage;
