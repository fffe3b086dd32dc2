//! What all subcommands print with.

pub mod escape;
mod file;
pub mod style;
mod table;
pub mod units;

use std::fmt::Display;
use std::io::{self, Write};

pub use file::{check_writable, write_file};
pub use table::Table;

/// Writes to standard output. A broken pipe comes back as an error, which `main` passes over.
pub fn print(text: impl Display) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    write!(out, "{text}")?;
    out.flush()
}

/// Writes one line to standard error, after `pcc: `.
pub fn warn(text: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(io::stderr(), "pcc: {text}");
}
