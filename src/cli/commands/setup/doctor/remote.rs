//! Whether `PCC_FILESYSTEMS` would help files on FUSE or NFS.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use pcc_settings::Settings;
use pcc_system::page_cache::mincore;

use super::Finding;
use crate::support::output::escape;

/// `None` for any other filesystem.
pub fn filesystem(
    data: &Path,
    settings: &Settings,
    sample: impl FnOnce() -> Option<PathBuf>,
) -> Option<Finding> {
    let (kind, is_held) = match rustix::fs::statfs(data).ok()?.f_type {
        libc::FUSE_SUPER_MAGIC => ("FUSE", settings.filesystems.fuse),
        libc::NFS_SUPER_MAGIC => ("NFS", settings.filesystems.nfs),
        _ => return None,
    };
    let name = escape::path(&std::path::absolute(data).unwrap_or_default());
    let said = |what: &str| format!("{name} is on {kind}, {what}");
    if is_held {
        return Some(Finding::ok(said(
            "and the segment holds its files, close-to-open",
        )));
    }
    let advice = "set PCC_FILESYSTEMS=fuse, and a PCC_SIZE that the files fit into; \
                  a change from elsewhere is then seen at the next open";
    let keeps = (kind == "NFS")
        .then_some(true)
        .or_else(|| keeps_pages(&sample()?));
    Some(match keeps {
        Some(true) => Finding::ok(said(
            "which keeps a file's pages between opens, and pcc steers them",
        )),
        Some(false) => Finding::warn(
            said("and each open fetches a file from the daemon again"),
            advice,
        ),
        None => Finding::warn(
            said("where each open may fetch a file from the daemon again"),
            advice,
        ),
    })
}

/// Whether a page that was read is still there after another open. Only a file's owner is sure to be told.
fn keeps_pages(sample: &Path) -> Option<bool> {
    File::open(sample).ok()?.read_exact_at(&mut [0], 0).ok()?;
    let again = File::open(sample).ok()?;
    let user = rustix::process::geteuid();
    let is_told = user.is_root() || again.metadata().ok()?.uid() == user.as_raw();
    let is_resident = mincore(again.as_fd(), &(0..1))? > 0;
    (is_told || !is_resident).then_some(is_resident)
}
