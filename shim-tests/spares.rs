//! Sandbox folders made in advance, so that their files have settled when a test takes one.
//! Renaming a folder leaves the ctime of the files in it alone.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::{BLOCK, PASS, evict, pattern};

/// More than the tests use up while a file settles.
const SPARES: usize = 40;

fn make(shelf: &Path) {
    let draft = tempfile::tempdir_in(crate::scratch_folder()).unwrap();
    for folder in ["with", "twin"].map(|name| draft.path().join(name)) {
        fs::create_dir(&folder).unwrap();
        for (seed, name) in [(0, "data"), (1, "other")] {
            fs::write(folder.join(name), pattern(seed, PASS * BLOCK)).unwrap();
        }
    }
    let made = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let name = format!(
        "{:020}-{}",
        made.as_nanos(),
        draft.path().file_name().unwrap().display()
    );
    fs::rename(draft.keep(), shelf.join(name)).unwrap();
}

/// Puts the oldest spare in the place of an empty folder, and says when its files were written.
pub fn take(place: &Path) -> SystemTime {
    let shelf = crate::scratch_folder().join("spares");
    fs::create_dir_all(&shelf).unwrap();
    loop {
        let entries = shelf.read_dir().unwrap();
        let spares: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
        if spares.len() <= SPARES {
            make(&shelf);
        } else if fs::rename(spares.iter().min().unwrap(), place).is_ok() {
            evict(place);
            return place
                .join("with/other")
                .metadata()
                .unwrap()
                .modified()
                .unwrap();
        }
    }
}
