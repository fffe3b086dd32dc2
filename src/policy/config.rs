//! What is fixed when a cache is made, and the memory that follows from it.

use crate::registry::Kind;
use crate::sizing::{Params, Sizing};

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
        self.kind.table_bytes(&self.sizing()).next_multiple_of(8)
    }

    /// The most that records and tables may take together: 12 bytes for each KiB cached.
    pub fn budget_bytes(&self) -> usize {
        const SMALLEST_CACHE: u64 = 4 << 20;
        let cached = u64::from(self.slots) * u64::from(self.block_size);
        (cached.max(SMALLEST_CACHE) / 1024 * 12) as usize
    }

    #[inline]
    pub(crate) fn sizing(&self) -> Sizing {
        let records = self.slots as usize * self.record_bytes();
        Sizing {
            slots: self.slots,
            params: self.params,
            spare_bytes: self.budget_bytes().saturating_sub(records),
        }
    }
}
