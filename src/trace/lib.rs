//! Trace formats, read and written.
//!
//! [`native::Chunk`] records. With the `read` feature, `Trace` opens any known form and yields its
//! requests, and `References` turns those into the block references that a policy takes.

#![deny(unsafe_code)]

pub mod native;

#[cfg(feature = "read")]
mod read;

#[cfg(feature = "read")]
pub use read::*;
