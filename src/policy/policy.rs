//! The one interface through which a host drives any live policy.

use crate::algorithm::Algorithm;
use crate::config::Config;
use crate::memory::{Carver, Damaged};
use crate::registry::{Opened, dispatch};
use crate::units::{Class, Learned, Reference, Signature, SignatureInfo, Slot};

/// A policy at work on lent memory. It keeps nothing of its own, so a host opens it afresh
/// whenever it holds its lock.
pub struct Policy<'a>(Opened<'a>);

impl<'a> Policy<'a> {
    /// `tables` has [`Config::table_bytes`] bytes; `records` has [`Config::record_bytes`] for
    /// each slot handed out so far, and may grow between calls. Both are aligned to 8.
    /// Zeroed memory is an empty policy.
    #[inline]
    pub fn open(
        config: &Config,
        tables: &'a mut [u8],
        records: &'a mut [u8],
    ) -> Result<Self, Damaged> {
        Opened::new(
            config.kind,
            &config.sizing(),
            Carver(tables),
            Carver(records),
        )
        .map(Policy)
    }

    /// Notes a hit if the slot is tracked, and otherwise a miss that the slot now holds.
    #[inline]
    pub fn reference(&mut self, slot: Slot, reference: &Reference) -> Result<Class, Damaged> {
        dispatch!(&mut self.0, policy => policy.reference(slot, reference))
    }

    /// Chooses a victim and stops tracking it. `None` means that nothing is tracked.
    #[inline]
    pub fn evict(&mut self) -> Result<Option<Slot>, Damaged> {
        dispatch!(&mut self.0, policy => policy.evict())
    }

    /// Stops tracking a slot whose block was invalidated, if it is tracked.
    pub fn remove(&mut self, slot: Slot) -> Result<(), Damaged> {
        dispatch!(&mut self.0, policy => policy.remove(slot))
    }

    /// Recounts the invariants, and returns how many slots are tracked.
    pub fn validate(&self) -> Result<u32, Damaged> {
        dispatch!(&self.0, policy => policy.validate())
    }

    /// Tracked slots by class, in the order of [`Class::ALL`].
    pub fn partition_sizes(&self) -> [u32; 3] {
        dispatch!(&self.0, policy => policy.partition_sizes())
    }

    /// Visits every signature that the policy knows; none if it uses no signatures.
    pub fn signatures(&self, each: &mut dyn FnMut(SignatureInfo)) {
        dispatch!(&self.0, policy => policy.signatures(each))
    }

    /// Starts a signature from what an earlier cache learned about it.
    pub fn teach(&mut self, signature: Signature, learned: &Learned) -> Result<(), Damaged> {
        dispatch!(&mut self.0, policy => policy.teach(signature, learned))
    }
}
