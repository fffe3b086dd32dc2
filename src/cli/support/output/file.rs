//! Writes a file that the user named.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::Access;
use rustix::io::Errno;

/// Finds the usual mistakes before long work is spent on the content.
pub fn check_writable(path: &Path) -> Result<()> {
    let folder = path.parent().unwrap_or(path).join(".");
    let outcome = match fs::metadata(path) {
        _ if path == Path::new("-") => Ok(()),
        Ok(existing) if existing.is_dir() => Err(Errno::ISDIR),
        Ok(existing) if !existing.is_file() => Ok(()),
        _ => rustix::fs::access(folder, Access::WRITE_OK),
    };
    outcome.with_context(|| format!("cannot write {}", super::escape::path(path)))
}

/// An existing file is replaced only once `write` has succeeded. `-` is standard output.
pub fn write_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let cannot = || format!("cannot write {}", super::escape::path(path));
    let buffered = |out: &mut dyn Write| -> Result<()> {
        let mut out = BufWriter::with_capacity(64 << 10, out);
        write(&mut out)?;
        out.flush().with_context(cannot)
    };
    if path == Path::new("-") {
        return buffered(&mut io::stdout().lock());
    }
    let existing = fs::metadata(path).ok();
    if existing
        .as_ref()
        .is_some_and(|existing| !existing.is_file())
    {
        return buffered(&mut File::create(path).with_context(cannot)?);
    }
    let target = fs::canonicalize(path)
        .or_else(|_| std::path::absolute(path))
        .with_context(cannot)?;
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| {
        existing.permissions()
    });
    let mut draft = tempfile::Builder::new()
        .permissions(permissions)
        .tempfile_in(target.parent().unwrap_or(&target))
        .map_err(|error| io::Error::from(error.kind()))
        .with_context(cannot)?;
    buffered(draft.as_file_mut())?;
    draft
        .persist(&target)
        .map(drop)
        .map_err(|failure| failure.error)
        .with_context(cannot)
}
