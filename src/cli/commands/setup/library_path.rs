//! `pcc lib`

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::Result;

use crate::support::job::library;

/// Print the path of libpcc.so, for LD_PRELOAD
///
/// A pcc from `cargo install` carries the library inside, and unpacks it to ~/.local/share/pcc.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(Args {}: Args) -> Result<ExitCode> {
    let mut out = io::stdout().lock();
    out.write_all(library::find()?.as_os_str().as_bytes())?;
    out.write_all(b"\n")?;
    Ok(ExitCode::SUCCESS)
}
