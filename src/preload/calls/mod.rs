//! The life of each call that a hook hands down: a read, a write, the process's end.

pub mod exit;
pub mod hints;
pub mod process;
pub mod read;
pub mod state;
pub mod write;
