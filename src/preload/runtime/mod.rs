//! Living inside somebody else's process: its threads and forks, a stack and memory of our own, the
//! settings, its sandbox and its buffers.
#![allow(unsafe_code)]

pub mod allocator;
pub mod buffers;
pub mod checkers;
pub mod children;
pub mod config;
pub mod own_stack;
pub mod process;
pub mod sandbox;
pub mod stderr;
pub mod symbols;
pub mod thread;
