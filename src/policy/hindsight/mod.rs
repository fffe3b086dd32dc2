//! What `gain` and the guard know beyond the cache: the blocks that have left, and what LRU would hold.

mod history;
mod lru_shadow;

pub(crate) use history::{History, HistoryKey};
pub(crate) use lru_shadow::{LruShadow, Outcome};
