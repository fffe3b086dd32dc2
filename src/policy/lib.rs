//! Which block goes. Safe Rust over lent memory, with no I/O.

#[cfg(feature = "baselines")]
pub mod baselines;
mod config;
mod dear;
mod directory;
mod gain;
mod hybrid;
mod list;
mod lru;
mod math;
mod memory;
mod partitioned;
mod patience;
mod pcc;
mod registry;
mod samples;
mod sites;
mod ubm;
mod units;

mod vec_cache;

pub use config::{Config, Params};
pub use memory::Damaged;
pub use registry::{Kind, Policy};
pub use units::*;
pub use vec_cache::{Access, VecCache};
