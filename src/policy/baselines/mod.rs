//! Policies to compare with. They run only in the simulator, so they may use the heap.

mod arc;
mod baseline;
mod lfu;
mod lirs;
mod mru;
mod opt;
mod two_q;

pub use baseline::{Baseline, BlockName};
pub use opt::{Future, Opt};

/// Makes an empty cache of so many blocks, at least one.
pub type Constructor = fn(usize) -> Box<dyn Baseline>;

pub const ALL: [(&str, Constructor); 5] = [
    ("mru", |blocks| Box::new(mru::Mru::new(blocks))),
    ("lfu", |blocks| Box::new(lfu::Lfu::new(blocks))),
    ("2q", |blocks| Box::new(two_q::TwoQ::new(blocks))),
    ("arc", |blocks| Box::new(arc::Arc::new(blocks))),
    ("lirs", |blocks| Box::new(lirs::Lirs::new(blocks))),
];
