//! Which block goes. Safe Rust over lent memory, with no I/O.

#![forbid(unsafe_code)]

mod algorithm;
#[cfg(feature = "baselines")]
pub mod baselines;
mod classifier;
mod config;
mod dear;
mod directory;
mod gain;
mod guard;
mod hindsight;
mod hybrid;
mod list;
mod lru;
mod math;
mod memory;
mod partitioned;
mod pcc;
mod policy;
mod published;
mod registry;
mod reuse_horizon;
mod samples;
mod sites;
mod sizing;
mod ubm;
mod units;
mod vec_cache;

pub use config::Config;
pub use memory::Damaged;
pub use policy::Policy;
pub use registry::Kind;
pub use sizing::Params;
pub use units::*;
pub use vec_cache::{Access, VecCache};
