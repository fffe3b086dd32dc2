//! The list of live policies.

use crate::algorithm::Algorithm;
use crate::memory::{Carver, Checked};
use crate::sizing::Sizing;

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
                match self { $(Kind::$kind => <crate::$module::$algorithm>::USES_SIGNATURES),* }
            }

            pub(crate) fn record_bytes(self) -> usize {
                match self {
                    $(Kind::$kind => size_of::<<crate::$module::$algorithm as Algorithm>::Record>()),*
                }
            }

            pub(crate) fn table_bytes(self, sizing: &Sizing) -> usize {
                match self { $(Kind::$kind => <crate::$module::$algorithm>::table_bytes(sizing)),* }
            }
        }

        pub(crate) enum Opened<'a> { $($kind(crate::$module::$algorithm<'a>)),* }

        impl<'a> Opened<'a> {
            #[inline]
            pub fn new(kind: Kind, sizing: &Sizing, tables: Carver<'a>, records: Carver<'a>) -> Checked<Self> {
                Ok(match kind {
                    $(Kind::$kind => Opened::$kind(Algorithm::open(sizing, tables, records.rest()?)?)),*
                })
            }
        }

        macro_rules! dispatch {
            ($opened:expr, $policy:ident => $call:expr) => {
                match $opened { $(Opened::$kind($policy) => $call),* }
            };
        }
        pub(crate) use dispatch;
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
