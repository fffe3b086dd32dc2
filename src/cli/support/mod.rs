//! What the commands share. Nothing here knows a command.
//!
//! `job` runs programs, `cache` opens live caches, and `replay` runs policies over traces. Below
//! them lie `settings`, `signals`, `symbols`, `memory` and `output`.

pub mod cache;
pub mod job;
pub mod memory;
pub mod output;
pub mod replay;
pub mod settings;
pub mod signals;
pub mod symbols;
mod usage;

pub use usage::Usage;
