//! Files that are to be fetched ahead of their use, carried out of the lock.

use pcc_policy::FileId;

use super::paths::{PathRef, Paths};

const FILES: usize = 16;

pub struct Guess<'a> {
    pub file: FileId,
    pub path: &'a [u8],
    /// How many pages to fetch, from its start.
    pub pages: u32,
}

/// All zeroes is none.
#[derive(Default)]
#[repr(C)]
pub struct Guesses {
    length: usize,
    files: [(FileId, PathRef, u32); FILES],
    paths: Paths,
}

impl Guesses {
    pub fn clear(&mut self) {
        self.length = 0;
        self.paths.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(crate) fn is_full(&self) -> bool {
        self.length == FILES || self.paths.is_full()
    }

    pub(crate) fn push(&mut self, file: FileId, path: [&[u8]; 2], pages: u32) {
        if let Some(place) = self.files.get_mut(self.length) {
            *place = (file, self.paths.keep(path), pages);
            self.length += 1;
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Guess<'_>> {
        let guess = |&(file, path, pages)| Guess {
            file,
            path: self.paths.get(path),
            pages,
        };
        self.files[..self.length].iter().map(guess)
    }
}
