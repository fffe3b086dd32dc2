//! The protocols that span several tables. A function that takes a `Held` runs under the lock, and
//! one that takes a `Segment` needs no lock or takes it itself.

pub(crate) mod bind;
pub(crate) mod check;
pub(crate) mod evict;
pub(crate) mod fill;
pub(crate) mod hit;
pub(crate) mod inspect;
pub(crate) mod ledger;
pub(crate) mod wipe;
pub(crate) mod write;
