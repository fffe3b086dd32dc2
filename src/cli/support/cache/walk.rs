//! The files that `pcc warm` and `pcc evict` are given.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use pcc_cache::Stamp;
use walkdir::WalkDir;

use crate::support::output::{escape, units, warn};

#[derive(Default)]
pub struct Walk {
    /// Each file once, however many names it has.
    pub files: Vec<(PathBuf, Stamp)>,
    /// Something was left out, and a line has said why.
    pub is_incomplete: bool,
}

impl Walk {
    /// The regular files among `paths` and under them. Only links that are named are followed.
    pub fn of(paths: &[PathBuf]) -> Self {
        let (mut walk, mut seen) = (Self::default(), HashSet::new());
        for entry in paths.iter().flat_map(WalkDir::new) {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let path = error.path().map(Path::to_owned).unwrap_or_default();
                    let cause = error.into_io_error();
                    walk.leave_out(&path, cause.unwrap_or(io::ErrorKind::Other.into()));
                    continue;
                }
            };
            let is_named = entry.depth() == 0;
            if !is_named && !entry.file_type().is_file() {
                continue;
            }
            match rustix::fs::stat(entry.path()) {
                Ok(stat) if stat.st_mode & libc::S_IFMT == libc::S_IFREG => {
                    let stamp = Stamp::from(&stat);
                    if seen.insert(stamp.key) {
                        walk.files.push((entry.into_path(), stamp));
                    }
                }
                Ok(stat) if stat.st_mode & libc::S_IFMT == libc::S_IFDIR => {}
                Ok(_) => walk.leave_out(entry.path(), io::Error::other("not a regular file")),
                Err(error) => walk.leave_out(entry.path(), error.into()),
            }
        }
        walk
    }

    pub fn leave_out(&mut self, path: &Path, cause: io::Error) {
        warn(format_args!("{}: {cause}", escape::path(path)));
        self.is_incomplete = true;
    }
}

/// `1 file`, `1,200 files`
pub fn count_files(files: usize) -> String {
    let ending = if files == 1 { "" } else { "s" };
    format!("{} file{ending}", units::count(files as u64))
}
