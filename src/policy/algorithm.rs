//! What every live policy implements.

use bytemuck::Pod;

use crate::memory::{Carver, Checked};
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

/// `Policy` documents each method.
///
/// Zeroed memory is the empty state, and no content of the memory may cause a panic or an
/// unbounded walk.
pub(crate) trait Algorithm<'a>: Sized {
    /// What the policy keeps for each slot.
    type Record: Pod;
    const USES_SIGNATURES: bool = false;

    fn table_bytes(sizing: &Sizing) -> usize;
    fn open(sizing: &Sizing, tables: Carver<'a>, records: &'a mut [Self::Record]) -> Checked<Self>;
    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class>;
    fn evict(&mut self) -> Checked<Option<Slot>>;
    fn remove(&mut self, slot: Slot) -> Checked<()>;
    fn validate(&self) -> Checked<u32>;
    fn partition_sizes(&self) -> [u32; 3];
    fn signatures(&self, _each: &mut dyn FnMut(SignatureInfo)) {}
    fn teach(&mut self, _signature: Signature, _learned: &Learned) -> Checked<()> {
        Ok(())
    }
}
