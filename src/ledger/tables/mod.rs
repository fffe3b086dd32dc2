//! The ledger's tables. Zeroed memory is an empty one, and no content makes one panic or walk for ever.

pub(crate) mod extents;
pub(crate) mod files;
pub(crate) mod pool;
pub(crate) mod trail;
