//! The error for a mistake in how `pcc` was called.

use std::fmt;

/// A mistake on the command line that clap cannot see. Like those that it can, it exits with 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}
