//! Commands that look at a cache or change it.

pub mod check;
pub mod drop;
pub mod evict;
pub mod explain;
pub mod list;
pub mod profile;
pub mod stats;
pub mod top;
pub mod warm;
