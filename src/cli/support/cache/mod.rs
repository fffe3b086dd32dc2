//! A live cache as commands meet it: opening it, showing its counters, and naming files to it.

pub mod access;
pub mod counters;
pub mod walk;
