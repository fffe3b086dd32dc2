//! The segment as memory: its file, its layout, its mapping and its lock. It lends regions out
//! without knowing what they mean, and holds the crate's `unsafe` code.

pub(crate) mod attach;
pub(crate) mod home;
pub(crate) mod integers;
pub(crate) mod layout;
pub(crate) mod liveness;
pub(crate) mod lock;
pub(crate) mod mapping;
pub(crate) mod sizing;
