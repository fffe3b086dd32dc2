//! The live policies, and the one interface through which a host drives any of them.

use bytemuck::Pod;

use crate::memory::{Carver, Checked};
use crate::{Class, Config, Damaged, Learned, Reference, Signature, SignatureInfo, Slot};

/// What a policy implements; [`Policy`] documents each method.
///
/// Zeroed memory is the empty state, and no content of the memory may cause a panic or an
/// unbounded walk.
pub(crate) trait Algorithm<'a>: Sized {
    /// What the policy keeps for each slot.
    type Record: Pod;
    const USES_SIGNATURES: bool = false;

    fn table_bytes(config: &Config) -> usize;
    fn open(config: &Config, tables: Carver<'a>, records: &'a mut [Self::Record]) -> Checked<Self>;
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

macro_rules! registry {
    ($($kind:ident = $code:literal, $name:literal, $module:ident::$algorithm:ident;)*) => {
        /// A policy that can run live.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Kind { $($kind = $code),* }

        impl Kind {
            pub const ALL: [Kind; [$($code),*].len()] = [$(Kind::$kind),*];

            pub fn name(self) -> &'static str {
                match self { $(Kind::$kind => $name),* }
            }

            /// Whether it is worth unwinding the stack for this policy.
            pub fn uses_signatures(self) -> bool {
                match self { $(Kind::$kind => crate::$module::$algorithm::USES_SIGNATURES),* }
            }

            pub(crate) fn record_bytes(self) -> usize {
                match self {
                    $(Kind::$kind => size_of::<<crate::$module::$algorithm as Algorithm>::Record>()),*
                }
            }

            pub(crate) fn table_bytes(self, config: &Config) -> usize {
                match self { $(Kind::$kind => crate::$module::$algorithm::table_bytes(config)),* }
            }
        }

        enum Opened<'a> { $($kind(crate::$module::$algorithm<'a>)),* }

        impl<'a> Opened<'a> {
            #[inline]
            fn new(config: &Config, tables: Carver<'a>, records: Carver<'a>) -> Checked<Self> {
                Ok(match config.kind {
                    $(Kind::$kind => Opened::$kind(Algorithm::open(config, tables, records.rest()?)?)),*
                })
            }
        }

        macro_rules! dispatch {
            ($opened:expr, $policy:ident => $call:expr) => {
                match $opened { $(Opened::$kind($policy) => $call),* }
            };
        }
    };
}

// Codes are stored in segments: never reuse one.
registry! {
    Pcc = 1, "pcc", pcc::Pcc;
    Ubm = 2, "ubm", ubm::Ubm;
    Dear = 3, "dear", dear::Dear;
    Hybrid = 4, "hybrid", hybrid::Hybrid;
    Gain = 5, "gain", gain::Gain;
    Lru = 6, "lru", lru::Lru;
}

impl Kind {
    pub fn from_name(name: &str) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// A number that stands for this policy in every release.
    pub fn code(self) -> u32 {
        self as u32
    }

    pub fn from_code(code: u32) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.code() == code)
    }
}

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
        Opened::new(config, Carver(tables), Carver(records)).map(Policy)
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
