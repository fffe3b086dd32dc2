//! The recorder's buffer. It runs inside hooked calls, so it never allocates, panics or does I/O.

#![deny(clippy::indexing_slicing, clippy::unwrap_used)]

use super::{
    CHECKSUM_AT, HEADER_BYTES, MAGIC, NAME_SLOTS, NEW_NAME, Read, Record, VERSION, checksum, tag,
};

const ROOM: usize = 6 * 1024;

// A trace orders processes only by when their chunks were written, so a chunk must not span much work.
const MAX_READS: u32 = 256;
const MAX_BYTES_READ: u64 = 2 << 20;

// Longer values are cut, so that every record fits in an empty chunk.
const MAX_TEXT: usize = 4096;
const MAX_BUILD_ID: usize = 64;
const MAX_FRAMES: usize = 256;

/// The most that a record takes besides its text and frames.
const MAX_FIXED: usize = 48;
const MAX_FRAME: usize = 9;
const _: () = assert!(
    MAX_FIXED + MAX_TEXT + MAX_BUILD_ID <= ROOM && MAX_FIXED + MAX_FRAMES * MAX_FRAME <= ROOM
);

/// Records of one process, waiting to be appended to a trace. All zero bytes are an empty chunk.
pub struct Chunk {
    bytes: [u8; HEADER_BYTES + ROOM],
    used: usize,
    names: [u64; NAME_SLOTS],
    previous: Read,
    reads: u32,
    bytes_read: u64,
}

impl Default for Chunk {
    fn default() -> Self {
        Self::new()
    }
}

impl Chunk {
    pub const fn new() -> Self {
        Chunk {
            bytes: [0; HEADER_BYTES + ROOM],
            used: 0,
            names: [0; NAME_SLOTS],
            previous: Read::ZERO,
            reads: 0,
            bytes_read: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.used == 0
    }

    /// Forgets the records, as the child of a fork must.
    pub fn clear(&mut self) {
        self.used = 0;
        self.names = [0; NAME_SLOTS];
        self.previous = Read::ZERO;
        self.reads = 0;
        self.bytes_read = 0;
    }

    /// Adds a record, or returns false if the chunk must be finished first. An empty chunk takes any record.
    #[must_use]
    pub fn push(&mut self, record: &Record) -> bool {
        let full = self.reads >= MAX_READS || self.bytes_read >= MAX_BYTES_READ;
        if full || self.used + most_bytes(record) > ROOM {
            return false;
        }
        match *record {
            Record::Read(read) => self.put_read(read),
            Record::Program { name } => {
                self.put(&[tag::PROGRAM]);
                self.put_text(cut(name, MAX_TEXT));
            }
            Record::File { id, path, size } => {
                self.put(&[tag::FILE]);
                self.put_name(id);
                self.put_number(size);
                self.put_text(cut(path, MAX_TEXT));
            }
            Record::Module { id, path, build_id } => {
                self.put(&[tag::MODULE]);
                self.put(&id.to_le_bytes());
                self.put_text(cut(path, MAX_TEXT));
                self.put_text(cut(build_id, MAX_BUILD_ID));
            }
            Record::CallSite { signature, frames } => {
                let frames = cut(frames, MAX_FRAMES);
                self.put(&[tag::CALL_SITE]);
                self.put_name(signature);
                self.put_number(frames.len() as u64);
                for frame in frames {
                    self.put(&frame.module.to_le_bytes());
                    self.put_number(frame.offset.into());
                }
            }
            Record::Unseen { file, bytes, way } => {
                self.put(&[tag::UNSEEN]);
                self.put_name(file);
                self.put_number(bytes);
                self.put(&[way as u8]);
            }
        }
        true
    }

    /// Adds a record, first handing the finished chunk to `append` if it is full.
    pub fn push_or_flush(
        &mut self,
        record: &Record,
        pid: u32,
        block_size: u32,
        append: impl FnOnce(&[u8]),
    ) {
        if !self.push(record) {
            append(self.finish(pid, block_size));
            let pushed = self.push(record);
            debug_assert!(pushed);
        }
    }

    /// Empties the chunk and returns what to append with one write: nothing if it held no record.
    ///
    /// `block_size` is the live cache's, a power of two.
    pub fn finish(&mut self, pid: u32, block_size: u32) -> &[u8] {
        let used = self.used;
        if used == 0 {
            return &[];
        }
        self.clear();
        self.put_at(0, &MAGIC);
        self.put_at(8, &[VERSION, block_size.trailing_zeros() as u8]);
        self.put_at(10, &(used as u16).to_le_bytes());
        self.put_at(12, &pid.to_le_bytes());
        let records = self
            .bytes
            .get(HEADER_BYTES..HEADER_BYTES + used)
            .unwrap_or_default();
        let sum = checksum(cut(&self.bytes, CHECKSUM_AT), records);
        self.put_at(CHECKSUM_AT, &sum.to_le_bytes());
        cut(&self.bytes, HEADER_BYTES + used)
    }

    fn put_read(&mut self, read: Read) {
        let previous = self.previous;
        let jump = read.offset.wrapping_sub(previous.next_offset(read.file)) as i64;
        let tag_at = HEADER_BYTES + self.used;
        let mut fields = tag::READ;
        self.put(&[fields]);
        if read.signature != previous.signature {
            fields |= tag::HAS_SIGNATURE;
            self.put_name(read.signature);
        }
        if read.file != previous.file {
            fields |= tag::HAS_FILE;
            self.put_name(read.file);
        }
        if read.stream != previous.stream {
            fields |= tag::HAS_STREAM;
            self.put_number(read.stream.into());
        }
        if jump != 0 {
            fields |= tag::HAS_OFFSET;
            self.put_number(((jump << 1) ^ (jump >> 63)) as u64);
        }
        if read.length != previous.length {
            fields |= tag::HAS_LENGTH;
            self.put_number(read.length);
        }
        self.put_at(tag_at, &[fields]);
        self.previous = read;
        self.reads += 1;
        self.bytes_read = self.bytes_read.saturating_add(read.length);
    }

    fn put_name(&mut self, name: u64) {
        let slot = (name.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - NAME_SLOTS.ilog2())) as u8;
        let held = self.names.get_mut(usize::from(slot));
        if held.is_some_and(|held| core::mem::replace(held, name) == name) {
            self.put(&[slot]);
        } else {
            self.put(&[slot | NEW_NAME]);
            self.put(&name.to_le_bytes());
        }
    }

    fn put_text(&mut self, text: &[u8]) {
        self.put_number(text.len() as u64);
        self.put(text);
    }

    fn put_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.put(&[number as u8 | 0x80]);
            number >>= 7;
        }
        self.put(&[number as u8]);
    }

    fn put(&mut self, bytes: &[u8]) {
        self.put_at(HEADER_BYTES + self.used, bytes);
        self.used += bytes.len();
    }

    fn put_at(&mut self, at: usize, bytes: &[u8]) {
        if let Some(place) = self.bytes.get_mut(at..at + bytes.len()) {
            place.copy_from_slice(bytes);
        }
    }
}

fn most_bytes(record: &Record) -> usize {
    MAX_FIXED
        + match *record {
            Record::Read(_) | Record::Unseen { .. } => 0,
            Record::Program { name: text } | Record::File { path: text, .. } => {
                cut(text, MAX_TEXT).len()
            }
            Record::Module { path, .. } => cut(path, MAX_TEXT).len() + MAX_BUILD_ID,
            Record::CallSite { frames, .. } => cut(frames, MAX_FRAMES).len() * MAX_FRAME,
        }
}

fn cut<T>(items: &[T], most: usize) -> &[T] {
    items.get(..most).unwrap_or(items)
}
