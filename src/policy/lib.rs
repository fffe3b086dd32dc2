//! Which block goes. Safe Rust over lent memory, with no I/O.

mod config;
mod list;
mod lru;
mod memory;
mod registry;
mod units;
mod vec_cache;

pub use config::{Config, Params};
pub use memory::Damaged;
pub use registry::{Kind, Policy};
pub use units::*;
pub use vec_cache::{Access, VecCache};
