//! What a policy is told when it lays out its tables.

use bytemuck::{Pod, Zeroable};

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

#[derive(Clone, Copy)]
pub(crate) struct Sizing {
    pub slots: u32,
    pub params: Params,
    /// What the records leave of the budget.
    pub spare_bytes: usize,
}

impl Sizing {
    /// How many entries of `entry_bytes` fit in `percent` of the spare bytes.
    #[inline]
    pub fn entries(&self, percent: usize, entry_bytes: usize) -> usize {
        self.spare_bytes * percent / (100 * entry_bytes)
    }
}
