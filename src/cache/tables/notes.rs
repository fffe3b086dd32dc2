//! Names for people: paths, modules and call stacks, for `pcc stats --files` and `pcc explain`.
//!
//! A notebook is a ring of records (key, length, bytes), with a small hash table of where they
//! start. New notes overwrite the oldest. Nothing depends on a note being there.

use pcc_policy::{FileId, Signature};
use pcc_system::hash::mix;
use pcc_system::hash::spread;

use crate::shared_memory::integers::{Link, Wide, Word, shared_struct, view};
use crate::shared_memory::mapping::Segment;

#[derive(Clone, Copy)]
pub enum Note {
    /// A path.
    File(FileId),
    /// The length of a build id in one byte, the build id, and a path.
    Module(u32),
    /// Return addresses, innermost first: a module and an offset of 32 bits each.
    Site(Signature),
}

/// Files have a notebook of their own, or a million of them would push the call sites out.
const SITES: usize = 0;
const FILES: usize = 1;
const WAYS: usize = 8;

impl Note {
    fn notebook_and_key(self) -> (usize, u64) {
        match self {
            Note::File(file) => (FILES, mix(file.0)),
            Note::Module(module) => (SITES, mix(module.into())),
            Note::Site(signature) => (SITES, mix(!signature.0)),
        }
    }
}

fn ways(buckets: &[Link], key: u64) -> impl Iterator<Item = &Link> + Clone {
    let first = spread(key, buckets.len() - WAYS);
    buckets[first..first + WAYS].iter()
}

shared_struct! {
    struct Head {
        /// Where the next note of each notebook goes.
        ends: [Word; 2],
    }
}

/// Both notebooks.
#[derive(Clone, Copy)]
pub(crate) struct Notes<'a> {
    segment: &'a Segment,
}

impl<'a> Notes<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn head(self) -> &'a Head {
        view(&self.segment.header().guarded.notes)
    }

    /// The note's length and its words.
    fn find(self, note: Note) -> Option<(usize, &'a [Wide])> {
        let (notebook, key) = note.notebook_and_key();
        let (buckets, words) = self.segment.notebook(notebook);
        ways(buckets, key).find_map(|way| match words.get(way.get()? as usize..)? {
            [found, length, rest @ ..] if found.get() == key => {
                let length = length.get() as usize;
                Some((length, rest.get(..length.div_ceil(8))?))
            }
            _ => None,
        })
    }

    pub(crate) fn has(self, note: Note) -> bool {
        self.find(note).is_some()
    }

    pub(crate) fn read(self, note: Note) -> Option<Vec<u8>> {
        let (length, words) = self.find(note)?;
        Some(
            words
                .iter()
                .flat_map(|word| word.get().to_le_bytes())
                .take(length)
                .collect(),
        )
    }

    /// Small files are named only while there is plenty of room, so that large ones stay named.
    pub(crate) fn wants_name(self, file: FileId, size: u64) -> bool {
        let has_room =
            (self.head().ends[FILES].get() as usize) < self.segment.notebook(FILES).1.len() / 2;
        (has_room || size >= 128 << 10) && !self.has(Note::File(file))
    }

    pub(crate) fn write(self, note: Note, bytes: &[u8]) {
        let (notebook, key) = note.notebook_and_key();
        let (buckets, words) = self.segment.notebook(notebook);
        let needed = 2 + bytes.len().div_ceil(8);
        let end = &self.head().ends[notebook];
        let start = Some(end.get() as usize)
            .filter(|start| start + needed <= words.len())
            .unwrap_or(0);
        let Some([key_word, length, rest @ ..]) = words.get(start..start + needed) else {
            return;
        };
        key_word.set(key);
        length.set(bytes.len() as u64);
        for (word, chunk) in rest.iter().zip(bytes.chunks(8)) {
            word.set(
                chunk
                    .iter()
                    .rev()
                    .fold(0, |word, &byte| word << 8 | u64::from(byte)),
            );
        }
        end.set((start + needed) as u32);
        // Take the way of an older note with this key, or an empty one, or the next to be overwritten.
        let rank = |way: &&Link| match way.get().map(|start| start as usize) {
            Some(old) if words.get(old).is_some_and(|word| word.get() == key) => 0,
            None => 1,
            Some(old) => 2 + (old + words.len() - start) % words.len(),
        };
        if let Some(way) = ways(buckets, key).min_by_key(rank) {
            way.set(Some(start as u32));
        }
    }
}
