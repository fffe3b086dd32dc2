//! The words that a policy and its host exchange.

/// A place for one block in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

/// Names a file for as long as it exists, whether or not any of it is cached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u64);

/// A block's position in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u64);

/// A hash of the call stack that led to a read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signature(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(pub u32);

/// One use of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reference {
    pub file: FileId,
    pub block: BlockNo,
    pub signature: Signature,
    pub process: ProcessId,
}

/// A reference pattern, and the partition that holds its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    Sequential,
    Looping,
    Other,
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Sequential, Class::Looping, Class::Other];

    pub fn name(self) -> &'static str {
        match self {
            Class::Sequential => "sequential",
            Class::Looping => "looping",
            Class::Other => "other",
        }
    }
}

/// What is worth carrying from one cache to the next about a signature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Learned {
    /// Blocks that it used and that were not used again: PCC's Seq.
    pub seq_count: u64,
    /// Blocks that it used and that were used again: PCC's Loop.
    pub loop_count: u64,
    /// References from one use of a block to the next; zero if unknown.
    pub period: u64,
}

/// What a policy knows about one signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignatureInfo {
    pub signature: Signature,
    pub class: Class,
    /// In references, for a looping signature.
    pub period: Option<u64>,
    pub references: u64,
    pub hits: u64,
    /// Cached blocks that this signature used last.
    pub resident: u32,
    pub learned: Learned,
}
