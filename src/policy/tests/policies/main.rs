//! The live policies, through the interface that a host sees.

mod jobs;
mod memory;
mod papers;
mod released_names;
mod second_tier;

use std::ops::Range;

use pcc_policy::*;

fn config(kind: Kind, slots: u32) -> Config {
    Config {
        kind,
        slots,
        block_size: 4096,
        params: Params::default(),
    }
}

/// A call site in a process, and the file that it reads.
#[derive(Clone, Copy)]
struct Reader {
    process: u32,
    signature: u64,
    file: u64,
}

impl Reader {
    /// One that shares nothing with any other number's.
    fn numbered(number: u32) -> Reader {
        Reader {
            process: number,
            signature: number.into(),
            file: number.into(),
        }
    }

    fn read(self, cache: &mut VecCache, block: u64) -> Access {
        let reference = Reference {
            file: FileId(self.file),
            block: BlockNo(block),
            signature: Signature(self.signature),
            process: ProcessId(self.process),
        };
        cache.access(&reference).unwrap()
    }

    /// Returns the hits.
    fn read_all(self, cache: &mut VecCache, blocks: impl IntoIterator<Item = u64>) -> u64 {
        blocks
            .into_iter()
            .map(|block| u64::from(self.read(cache, block).hit))
            .sum()
    }

    fn classes(self, cache: &mut VecCache, blocks: Range<u64>) -> Vec<Class> {
        blocks.map(|block| self.read(cache, block).class).collect()
    }

    fn info(self, cache: &mut VecCache) -> SignatureInfo {
        let found = signatures(cache)
            .into_iter()
            .find(|info| info.signature.0 == self.signature);
        found.expect("the signature is known")
    }
}

fn signatures(cache: &mut VecCache) -> Vec<SignatureInfo> {
    let mut all = Vec::new();
    cache
        .policy()
        .unwrap()
        .signatures(&mut |info| all.push(info));
    all
}
