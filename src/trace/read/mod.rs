//! Reading traces. `input` gives the bytes, a reader for each form (`native`, `oracle`, `text`) makes
//! requests of them, `trace` chooses the reader, and `references` turns requests into blocks.

mod error;
mod input;
mod native;
mod notes;
pub mod oracle;
mod references;
mod request;
mod text;
mod trace;

pub use error::{Error, Place};
pub use notes::{FileNote, ModuleNote, Notes};
pub use references::{DEFAULT_BLOCK_SIZE, MAX_BLOCKS_PER_REQUEST, References};
pub use request::{Form, Request, Shape, Unit};
pub use trace::Trace;
