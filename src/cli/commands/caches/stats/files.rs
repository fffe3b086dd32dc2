//! The files that have blocks in a cache.

use std::cmp::Reverse;

use pcc_cache::{Cache, FileKey};

use crate::support::cache::access;
use crate::support::output::{Table, escape, units};

pub struct ResidentFile {
    pub key: FileKey,
    /// As it was when the file was first read. A cache has room for only so many.
    pub path: Option<Vec<u8>>,
    pub size: u64,
    pub resident_bytes: u64,
}

/// The largest first.
pub fn resident(cache: &Cache) -> Vec<ResidentFile> {
    let rows = cache.resident_files().into_iter();
    let mut files: Vec<_> = rows
        .map(|row| ResidentFile {
            key: row.key,
            path: row.path,
            size: row.size,
            resident_bytes: access::bytes_of(cache, row.blocks).min(row.size),
        })
        .collect();
    files.sort_by(|a, b| {
        (Reverse(a.resident_bytes), &a.path).cmp(&(Reverse(b.resident_bytes), &b.path))
    });
    files
}

pub fn table(files: &[ResidentFile]) -> Table {
    let mut table = Table::new(&[">resident", ">size", ">share", "file"]);
    for file in files {
        let FileKey { device, inode } = file.key;
        table.row([
            units::bytes(file.resident_bytes),
            units::bytes(file.size),
            units::percent(file.resident_bytes, file.size),
            match &file.path {
                Some(path) => escape::terminal(path),
                None => format!("(inode {inode} on device {device})"),
            },
        ]);
    }
    table
}
