//! Policies to compare with. They run only in the simulator, so they may use the heap.

mod arc;
mod lfu;
mod lirs;
mod mru;
mod opt;
mod two_q;

pub use opt::{Future, Opt};

use crate::{BlockNo, FileId};

pub type BlockName = (FileId, BlockNo);

/// Blocks from the oldest at the front to the newest at the back.
type Queue = hashlink::LinkedHashSet<BlockName>;

/// A cache that sees one reference at a time. `opt` sees the future, and is apart.
pub trait Baseline: Send {
    /// Whether the block was cached. It is afterwards.
    fn access(&mut self, block: BlockName) -> bool;
}

/// Makes an empty cache of so many blocks, at least one.
pub type Constructor = fn(usize) -> Box<dyn Baseline>;

pub const ALL: [(&str, Constructor); 5] = [
    ("mru", |blocks| Box::new(mru::Mru::new(blocks))),
    ("lfu", |blocks| Box::new(lfu::Lfu::new(blocks))),
    ("2q", |blocks| Box::new(two_q::TwoQ::new(blocks))),
    ("arc", |blocks| Box::new(arc::Arc::new(blocks))),
    ("lirs", |blocks| Box::new(lirs::Lirs::new(blocks))),
];
