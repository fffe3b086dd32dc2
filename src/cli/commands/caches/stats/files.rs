//! The files that have blocks in the segment, or pages in a job's ledger.

use std::cmp::Reverse;
use std::fs;
use std::os::unix::fs::MetadataExt;

use pcc_cache::Cache;
use pcc_ledger::FileName;

use crate::support::cache::{access, ledgers};
use crate::support::output::{Table, escape, units};
use crate::support::settings::as_path;

pub struct ResidentFile {
    pub name: FileName,
    /// As it was when the file was read. A cache has room for only so many.
    pub path: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub resident_bytes: u64,
    pub page_cache_bytes: u64,
}

impl ResidentFile {
    fn cached_bytes(&self) -> u64 {
        let both = self.resident_bytes.saturating_add(self.page_cache_bytes);
        both.min(self.size.unwrap_or(u64::MAX))
    }
}

/// A ledger keeps no sizes.
fn size_now(name: FileName, path: &[u8]) -> Option<u64> {
    let status = fs::metadata(as_path(path)).ok()?;
    ((status.dev(), status.ino()) == (name.device, name.inode)).then_some(status.len())
}

/// The largest first.
pub fn resident(cache: &Cache) -> Vec<ResidentFile> {
    let mut steered = ledgers::files(cache);
    let mut files = Vec::new();
    for row in cache.resident_files() {
        let name = ledgers::name_of(row.key);
        let pages = steered.remove(&name).unwrap_or_default();
        files.push(ResidentFile {
            name,
            path: row.path.or(pages.path),
            size: Some(row.size),
            resident_bytes: access::bytes_of(cache, row.blocks).min(row.size),
            page_cache_bytes: pages.held.min(row.size),
        });
    }
    for (name, pages) in steered.into_iter().filter(|(_, pages)| pages.held > 0) {
        let size = pages.path.as_ref().and_then(|path| size_now(name, path));
        files.push(ResidentFile {
            name,
            path: pages.path,
            size,
            resident_bytes: 0,
            page_cache_bytes: pages.held.min(size.unwrap_or(u64::MAX)),
        });
    }
    files.sort_by_cached_key(|file| (Reverse(file.cached_bytes()), file.path.clone(), file.name));
    files
}

pub fn table(files: &[ResidentFile]) -> Table {
    let mut table = Table::new(&[">segment", ">page cache", ">size", ">share", "file"]);
    for file in files {
        let FileName { device, inode } = file.name;
        table.row([
            units::bytes(file.resident_bytes),
            units::bytes(file.page_cache_bytes),
            file.size.map_or("-".into(), units::bytes),
            units::percent(file.cached_bytes(), file.size.unwrap_or(0)),
            match &file.path {
                Some(path) => escape::terminal(path),
                None => format!("(inode {inode} on device {device})"),
            },
        ]);
    }
    table
}
