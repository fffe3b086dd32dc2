//! Test data, and its state in the kernel's page cache.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use rustix::fs::{Advice, fadvise};

/// Bytes in which each word tells its offset and the seed. `probe.h` checks the same pattern.
pub fn pattern(seed: u64, length: u64) -> Vec<u8> {
    (1..=length.div_ceil(8))
        .map(|word| (word + (seed << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
        .flat_map(u64::to_le_bytes)
        .take(length as usize)
        .collect()
}

/// Writes a file, or every file under a folder, to disk and drops it from the page cache.
pub fn evict(path: &Path) {
    let kind = path.symlink_metadata().unwrap().file_type();
    if kind.is_dir() {
        for entry in path.read_dir().unwrap() {
            evict(&entry.unwrap().path());
        }
    } else if kind.is_file() {
        let file = File::open(path).unwrap();
        file.sync_data().unwrap();
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    }
}

/// How many pages of the file the kernel's page cache holds.
pub fn resident_pages(path: &Path) -> u64 {
    let scenario = crate::Probe::build("tools").scenario("count_resident_pages");
    let outcome = crate::run(Command::new(&scenario[0]).args(&scenario[1..]).arg(path));
    outcome.success().stdout.trim().parse().unwrap()
}
