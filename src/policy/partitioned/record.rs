//! What the partitions keep for each slot.

use bytemuck::{Pod, Zeroable};

use crate::list::{Links, node};
use crate::math::{BlockKey, Tick};

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Record {
    pub(super) links: Links,
    pub(super) key: BlockKey,
    pub(super) last_used: Tick,
    pub(super) queue: u16,
    /// The flags below, and under them the index of the signature that used the block last.
    pub(super) state: u16,
}
node!(Record);

pub(super) const TRACKED: u16 = 1 << 15;
pub(super) const IN_OTHER: u16 = 1 << 14;
pub(super) const SAMPLED: u16 = 1 << 13;

impl Record {
    pub fn is_tracked(&self) -> bool {
        self.state & TRACKED != 0
    }

    /// False only if the block is sure to have no sample, which spares most hits a look-up.
    pub fn may_be_sampled(&self) -> bool {
        self.state & (TRACKED | SAMPLED) != TRACKED
    }

    pub fn signature(&self) -> u32 {
        (self.state & (SAMPLED - 1)).into()
    }

    pub fn is_in_other(&self) -> bool {
        self.state & (TRACKED | IN_OTHER) == TRACKED | IN_OTHER
    }

    pub(super) fn is_queued_in(&self, queue: u32) -> bool {
        self.is_tracked() && !self.is_in_other() && u32::from(self.queue) == queue
    }
}
