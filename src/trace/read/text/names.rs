//! Numbers for the files and keys that a trace gives by name.

use crate::read::{FileNote, Notes};

/// Adds one part of a name to the number so far, which starts at 0.
///
/// FNV-1a, with an end mark: converted traces hold these numbers, so they must never change.
#[inline]
pub fn number(so_far: u64, part: &[u8]) -> u64 {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    (part.iter().chain(&[0xff])).fold(so_far ^ 0xcbf2_9ce4_8422_2325, step)
}

pub fn note(notes: Option<&mut Notes>, file: u64, path: impl FnOnce() -> Vec<u8>) {
    if let Some(notes) = notes {
        let note = || FileNote {
            path: path(),
            size: 0,
        };
        notes.files.entry(file).or_insert_with(note);
    }
}
