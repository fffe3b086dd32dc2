//! The memory that the advice is for.

use super::holdings::Holdings;

/// Where a room's size comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// `--size`
    Size,
    /// `--memory`
    Limit,
    Here,
}

/// What a job has for file data.
pub struct Room {
    pub bytes: u64,
    pub basis: Basis,
    /// What the job may use in all.
    pub memory: u64,
    /// A trace does not say.
    pub holdings: Option<Holdings>,
}

impl Room {
    pub fn new(
        size: Option<u64>,
        limit: Option<u64>,
        available: u64,
        holdings: Option<Holdings>,
    ) -> Room {
        let held = holdings.unwrap_or_default().usual;
        let (basis, memory) = match (size, limit) {
            (Some(size), _) => (Basis::Size, size + held),
            (_, Some(limit)) => (Basis::Limit, limit),
            _ => (Basis::Here, available),
        };
        Room {
            bytes: memory.saturating_sub(held),
            basis,
            memory,
            holdings,
        }
    }

    /// The limit under which the job has this much for file data.
    pub fn limit_for(&self, bytes: u64) -> u64 {
        bytes.saturating_add(self.holdings.unwrap_or_default().usual)
    }
}
