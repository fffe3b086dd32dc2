//! What the baselines have in common.

use crate::units::{BlockNo, FileId};

pub type BlockName = (FileId, BlockNo);

/// Blocks from the oldest at the front to the newest at the back.
pub(super) type Queue = hashlink::LinkedHashSet<BlockName>;

/// A cache that sees one reference at a time. `opt` sees the future, and is apart.
pub trait Baseline: Send {
    /// Whether the block was cached. It is afterwards.
    fn access(&mut self, block: BlockName) -> bool;
}
