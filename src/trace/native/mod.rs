//! pcc's own trace format: chunks that many processes append to one file with no coordination.
//!
//! ```text
//! 0       8         9            10       12    16         20
//! | magic | version | log2 block | length | pid | checksum | `length` bytes of records
//! ```
//!
//! There is no file header, and no chunk depends on another. `docs/traces.md` gives the records.

mod chunk;

pub use chunk::Chunk;

/// The format version that this release writes.
pub const VERSION: u8 = 1;

pub(crate) const MAGIC: [u8; 8] = *b"\x89PCCTRC\n";
pub(crate) const HEADER_BYTES: usize = 20;
pub(crate) const CHECKSUM_AT: usize = 16;

/// A chunk remembers this many signatures and files, so that naming one again takes a byte.
pub(crate) const NAME_SLOTS: usize = 64;
/// Set beside a slot's number when the slot's new value follows.
pub(crate) const NEW_NAME: u8 = 0x80;

/// The first byte of a record.
pub(crate) mod tag {
    pub const PROGRAM: u8 = 1;
    pub const FILE: u8 = 2;
    pub const MODULE: u8 = 3;
    pub const CALL_SITE: u8 = 4;
    pub const UNSEEN: u8 = 5;

    /// A read. The bits below say which fields differ from what the previous read predicts.
    pub const READ: u8 = 0x80;
    pub const HAS_SIGNATURE: u8 = 0x01;
    pub const HAS_FILE: u8 = 0x02;
    pub const HAS_STREAM: u8 = 0x04;
    pub const HAS_OFFSET: u8 = 0x08;
    pub const HAS_LENGTH: u8 = 0x10;
}

/// What a process records. All but reads are notes, which may repeat or be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Read(Read),
    /// The program that the chunk's process runs.
    Program {
        name: &'a [u8],
    },
    File {
        id: u64,
        path: &'a [u8],
        size: u64,
    },
    /// An executable or library. Its `id` means the same in every process.
    Module {
        id: u32,
        path: &'a [u8],
        build_id: &'a [u8],
    },
    /// The return addresses behind a signature, innermost first.
    CallSite {
        signature: u64,
        frames: &'a [Frame],
    },
    /// Input that did not pass through the cache.
    Unseen {
        file: u64,
        bytes: u64,
        way: Way,
    },
}

/// One call that returned `length` bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Read {
    pub signature: u64,
    pub file: u64,
    /// Tells one opening of the file from another in this process. Consecutive references by one
    /// stream to one block count once.
    pub stream: u32,
    pub offset: u64,
    pub length: u64,
}

impl Read {
    pub(crate) const ZERO: Read = Read {
        signature: 0,
        file: 0,
        stream: 0,
        offset: 0,
        length: 0,
    };

    /// Where the next read is expected: just after this one, or at the start of another file.
    pub(crate) fn next_offset(&self, file: u64) -> u64 {
        if file == self.file {
            self.offset.wrapping_add(self.length)
        } else {
            0
        }
    }
}

/// A return address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub module: u32,
    pub offset: u32,
}

/// How input got past the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Other = 0,
    Mmap = 1,
    /// `copy_file_range`, `sendfile` or `splice`.
    KernelCopy = 2,
    /// The program's own `O_DIRECT`.
    Direct = 3,
    /// No hook saw it, but the kernel counted it: static programs, io_uring, pipes.
    Unhooked = 4,
}

impl Way {
    pub const ALL: [Way; 5] = [
        Way::Other,
        Way::Mmap,
        Way::KernelCopy,
        Way::Direct,
        Way::Unhooked,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Way::Other => "other",
            Way::Mmap => "mmap",
            Way::KernelCopy => "kernel_copy",
            Way::Direct => "direct",
            Way::Unhooked => "unhooked",
        }
    }
}

/// Covers a chunk but for the checksum's own bytes. It finds torn writes; it is no defence against forgery.
pub(crate) fn checksum(header: &[u8], records: &[u8]) -> u32 {
    let words = header.chunks(8).chain(records.chunks(8));
    let sum = words.fold(0u64, |sum, bytes| {
        let word = bytes
            .iter()
            .rev()
            .fold(0, |word, &byte| word << 8 | u64::from(byte));
        (sum.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    });
    (sum >> 32) as u32
}
