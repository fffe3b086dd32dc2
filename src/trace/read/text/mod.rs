//! Reads the forms that are text: a `table` of rows and columns, or one of the tracers' `logs`.
//!
//! `reader` chooses between them. Both hand their requests to the `intake`, which also tells the
//! user what was left out.

mod fields;
mod filler;
mod intake;
mod lines;
mod logs;
mod names;
mod operation;
mod reader;
mod table;

pub use reader::Reader;
