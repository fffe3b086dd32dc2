//! Files that somebody has mapped shared and writable. Stores through a mapping reach no hook, so
//! `open` coherence checks such a file as `strict` does.

use std::sync::atomic::AtomicU32;

use pcc_system::hash::spread;

use crate::files::FileKey;
use crate::mapping::Cache;
use crate::word::Word;

/// A bit per hash of a file. Bits are never cleared: a false one only costs an `fstat` a read.
#[repr(C)]
pub struct MappedFiles([Word; 128]);

impl MappedFiles {
    pub const fn new() -> Self {
        Self([const { Word(AtomicU32::new(0)) }; 128])
    }

    fn bit(&self, key: FileKey) -> (&Word, u32) {
        let bit = spread(key.id().0, self.0.len() * 32);
        (&self.0[bit / 32], 1 << (bit % 32))
    }

    pub fn insert(&self, key: FileKey) {
        let (word, bit) = self.bit(key);
        word.update(|word| word | bit);
    }
}

impl Default for MappedFiles {
    fn default() -> Self {
        Self::new()
    }
}

impl Cache {
    pub fn mark_mapped(&self, key: FileKey) {
        let was_marked = self.may_be_mapped(key);
        self.header().mapped.insert(key);
        if self.has_open_users()
            && self.may_know(key)
            && (!was_marked || self.known(key).is_none_or(|known| known.adopted))
        {
            self.forget(key);
        }
    }

    /// For a process whose mappings are older than its attachment.
    pub fn mark_all_mapped(&self, files: &MappedFiles) {
        let pairs = self
            .header()
            .mapped
            .0
            .iter()
            .zip(files.0.iter().map(Word::get));
        let news = pairs
            .filter(|&(word, bits)| bits != 0 && word.update(|word| word | bits) & bits != bits);
        if news.count() > 0 && self.has_open_users() {
            self.ask_for_wipe();
        }
    }

    pub fn may_be_mapped(&self, key: FileKey) -> bool {
        let (word, bit) = self.header().mapped.bit(key);
        word.get() & bit != 0
    }
}
