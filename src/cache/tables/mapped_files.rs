//! Files that somebody has mapped shared and writable. Stores through a mapping reach no hook, so
//! `open` coherence checks such a file as `strict` does.

use std::sync::atomic::AtomicU32;

use pcc_system::hash::spread;

use crate::shared_memory::integers::{Word, shared_struct, view};
use crate::shared_memory::mapping::Segment;
use crate::tables::files::FileKey;

shared_struct! {
    /// A bit per hash of a file. Bits are never cleared: a false one only costs an `fstat` a read.
    pub struct MappedFiles {
        words: [Word; 128],
    }
}

impl MappedFiles {
    pub const fn new() -> Self {
        Self {
            words: [const { Word(AtomicU32::new(0)) }; 128],
        }
    }

    fn bit(&self, key: FileKey) -> (&Word, u32) {
        let bit = spread(key.id().0, self.words.len() * 32);
        (&self.words[bit / 32], 1 << (bit % 32))
    }

    pub fn insert(&self, key: FileKey) {
        let (word, bit) = self.bit(key);
        word.update(|word| word | bit);
    }

    /// The segment's own set, which changes without the lock.
    #[inline]
    pub(crate) fn of(segment: &Segment) -> &Self {
        view(&segment.header().mapped_files)
    }

    pub(crate) fn may_contain(&self, key: FileKey) -> bool {
        let (word, bit) = self.bit(key);
        word.get() & bit != 0
    }

    /// Says whether any of them was new.
    pub(crate) fn insert_all(&self, files: &Self) -> bool {
        let pairs = self.words.iter().zip(files.words.iter().map(Word::get));
        let news = pairs
            .filter(|&(word, bits)| bits != 0 && word.update(|word| word | bits) & bits != bits);
        news.count() > 0
    }
}

impl Default for MappedFiles {
    fn default() -> Self {
        Self::new()
    }
}
