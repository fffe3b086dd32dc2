//! Private to the library and the command: its names may change in any release.
//!
//! What pcc asks of the kernel. Nothing here allocates, reaches a hook or sets `errno`.
#![deny(unsafe_code)]

pub mod calls;
pub mod clock;
pub mod hash;
pub mod locks;
pub mod memory;
pub mod page_cache;
pub mod placement;
pub mod ring;
pub mod seccomp;
pub mod text;
pub mod usage;

pub const PAGE: usize = 4096;
