//! `pcc`: classifies by call site, and allocates as published or with the guard.

use crate::algorithm::Algorithm;
use crate::guard::Guarded;
use crate::memory::{Carver, Checked, Damaged};
use crate::published::Published;
use crate::sizing::Sizing;
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

pub(crate) enum Pcc<'a> {
    Guarded(Guarded<'a>),
    Published(Published<'a>),
}

macro_rules! either {
    ($pcc:expr, $policy:ident => $call:expr) => {
        match $pcc {
            Pcc::Guarded($policy) => $call,
            Pcc::Published($policy) => $call,
        }
    };
}

impl<'a> Algorithm<'a> for Pcc<'a> {
    /// The guard's records have the same size.
    type Record = <Published<'a> as Algorithm<'a>>::Record;
    const USES_SIGNATURES: bool = true;

    fn table_bytes(sizing: &Sizing) -> usize {
        match sizing.params.guard {
            0 => <Published>::table_bytes(sizing),
            _ => Guarded::table_bytes(sizing),
        }
    }

    #[inline]
    fn open(sizing: &Sizing, tables: Carver<'a>, records: &'a mut [Self::Record]) -> Checked<Self> {
        if sizing.params.guard == 0 {
            return Published::open(sizing, tables, records).map(Pcc::Published);
        }
        let records = bytemuck::try_cast_slice_mut(records)
            .map_err(|_| Damaged("the records are misaligned"))?;
        Guarded::open(sizing, tables, records).map(Pcc::Guarded)
    }

    #[inline]
    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        either!(self, policy => policy.reference(slot, reference))
    }

    #[inline]
    fn evict(&mut self) -> Checked<Option<Slot>> {
        either!(self, policy => policy.evict())
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        either!(self, policy => policy.remove(slot))
    }

    fn validate(&self) -> Checked<u32> {
        either!(self, policy => policy.validate())
    }

    fn partition_sizes(&self) -> [u32; 3] {
        either!(self, policy => policy.partition_sizes())
    }

    fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        either!(self, policy => policy.signatures(each))
    }

    fn teach(&mut self, signature: Signature, learned: &Learned) -> Checked<()> {
        either!(self, policy => policy.teach(signature, learned))
    }
}
