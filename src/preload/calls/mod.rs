//! The life of each call that a hook hands down: a read, a write, a mapping, the process's end.

pub mod exit;
pub mod hints;
pub mod map;
pub mod process;
pub mod read;
pub mod state;
pub mod write;
