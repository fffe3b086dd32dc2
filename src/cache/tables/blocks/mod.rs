//! The tables of cached blocks: their slots, the index that finds them, and the ring or the policy
//! that decides when they go.

pub(crate) mod copies;
pub(crate) mod index;
pub(crate) mod pending;
pub(crate) mod policy;
pub(crate) mod slots;
