//! What is fixed when a cache is made, and the memory that follows from it.

use bytemuck::{Pod, Zeroable};

use crate::Kind;

/// The papers' parameters. Every value is safe: each policy clamps what it uses.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Params {
    /// `pcc`: zero gives the algorithm as published.
    pub guard: u32,
    /// `pcc`, `hybrid`: new blocks after which a signature is sequential.
    pub threshold: u32,
    /// `pcc`, `hybrid`: one block in this many is followed.
    pub sampling_period: u32,
    /// `ubm`, `hybrid`: consecutive blocks that make a sequence.
    pub sequence_length: u32,
    /// `dear`: a process's references between two detections.
    pub dear_period: u32,
    /// `dear`: the parts into which each ordered list is cut.
    pub dear_sublists: u32,
}

impl Default for Params {
    fn default() -> Self {
        Params {
            guard: 1,
            threshold: 100,
            sampling_period: 20,
            sequence_length: 3,
            dear_period: 500,
            dear_sublists: 5,
        }
    }
}

/// A policy and the cache that it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    pub kind: Kind,
    pub slots: u32,
    pub block_size: u32,
    pub params: Params,
}

impl Config {
    /// Bytes that the host lends for each slot; a multiple of 4.
    pub fn record_bytes(&self) -> usize {
        self.kind.record_bytes()
    }

    /// Bytes that the host lends for everything else; a multiple of 8.
    pub fn table_bytes(&self) -> usize {
        self.kind.table_bytes(self).next_multiple_of(8)
    }

    /// How many entries of `entry_bytes` fit in `percent` of what the records leave of the budget.
    pub(crate) fn entries(&self, percent: usize, entry_bytes: usize) -> usize {
        let records = self.slots as usize * self.record_bytes();
        self.budget_bytes().saturating_sub(records) * percent / (100 * entry_bytes)
    }

    /// The most that records and tables may take together: 12 bytes for each KiB cached.
    pub fn budget_bytes(&self) -> usize {
        const SMALLEST_CACHE: u64 = 4 << 20;
        let cached = u64::from(self.slots) * u64::from(self.block_size);
        (cached.max(SMALLEST_CACHE) / 1024 * 12) as usize
    }
}
