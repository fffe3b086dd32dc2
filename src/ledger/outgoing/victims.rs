//! Pages that are to leave the page cache, carried out of the lock.

use std::ops::Range;

use super::paths::{PathRef, Paths};
use crate::words::FileName;

const RUNS: usize = 256;

#[derive(Clone, Copy, Default)]
struct Run {
    file: FileName,
    first: u32,
    end: u32,
    path: PathRef,
}

/// Which files the host can drop pages of.
#[derive(Clone, Copy)]
pub struct Reach<'a> {
    pub has: &'a dyn Fn(FileName) -> bool,
    /// The file that was used last is about to be closed.
    pub is_closing: bool,
}

impl Reach<'static> {
    pub const ALL: Self = Self {
        has: &|_| true,
        is_closing: false,
    };
}

/// All that one file is to lose.
pub struct Victim<'a> {
    pub file: FileName,
    /// Where it was when it was last open. Empty if that is not known.
    pub path: &'a [u8],
    runs: &'a [Run],
}

impl Victim<'_> {
    /// In order, with neighbours merged: the kernel skips a large folio that one call covers in part.
    pub fn pages(&self) -> impl Iterator<Item = Range<u32>> {
        let mut runs = self.runs.iter().peekable();
        std::iter::from_fn(move || {
            let mut pages = runs.next().map(|run| run.first..run.end)?;
            while let Some(run) = runs.next_if(|run| run.first <= pages.end) {
                pages.end = pages.end.max(run.end);
            }
            Some(pages)
        })
    }
}

/// All zeroes is none.
#[repr(C)]
pub struct Victims {
    length: usize,

    runs: [Run; RUNS],
    paths: Paths,
}

impl Default for Victims {
    fn default() -> Self {
        Self {
            length: 0,

            runs: [Run::default(); RUNS],
            paths: Paths::default(),
        }
    }
}

impl Victims {
    pub fn clear(&mut self) {
        self.length = 0;
        self.paths.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Whether one more extent may not fit, with all that goes along with it.
    pub fn is_full(&self) -> bool {
        self.length + 32 > RUNS || self.paths.is_full()
    }

    pub(crate) fn push(&mut self, file: FileName, path: [&[u8]; 2], pages: Range<u32>) {
        let earlier = self.runs[..self.length]
            .iter_mut()
            .rev()
            .find(|run| run.file == file);
        let path = match earlier {
            Some(run) if pages.start <= run.end && run.first <= pages.end => {
                (run.first, run.end) = (run.first.min(pages.start), run.end.max(pages.end));
                return;
            }
            Some(run) => run.path,
            None => self.paths.keep(path),
        };
        if let Some(run) = self.runs.get_mut(self.length) {
            *run = Run {
                file,
                first: pages.start,
                end: pages.end,
                path,
            };
            self.length += 1;
        }
    }

    pub fn by_file(&mut self) -> impl Iterator<Item = Victim<'_>> {
        self.runs[..self.length].sort_unstable_by_key(|run| (run.file, run.first));
        self.runs[..self.length]
            .chunk_by(|a, b| a.file == b.file)
            .map(|runs| Victim {
                file: runs[0].file,
                path: self.paths.get(runs[0].path),
                runs,
            })
    }
}
