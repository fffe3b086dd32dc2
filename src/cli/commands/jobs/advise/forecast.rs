//! What pcc with nothing set would save against the kernel, for data that does not fit.
//!
//! LRU stands for the kernel. The room is known only roughly, and near the size of a loop a little of it
//! decides much, so both are judged in two rooms.

use pcc_policy::Kind;

/// The kernel keeps up to this much of a room for itself: inodes, indexes and what it reads ahead.
const ROOM_IN_DOUBT: u64 = 12;
/// pcc's ledger and margin take one part in this, and at least so many bytes.
const OWN_SHARE: u64 = 32;
const LEAST_OWN_BYTES: u64 = 2 << 20;

/// From this share of references that do not follow on the one before, the replay is too hopeful: the
/// kernel reads ahead around scattered pages, and drops them only with their neighbours.
const SCATTERED: f64 = 0.02;
/// Then only this part of the saving is sure, less what pcc loses before it stands aside.
const SURE_PART: f64 = 0.25;
const LOSS: f64 = 0.05;

/// The policies and bytes to replay, in the order that [`Forecast::new`] takes.
pub fn caches(room: u64) -> [(Kind, u64); 4] {
    let less = room - room / ROOM_IN_DOUBT;
    let steered = |bytes: u64| bytes.saturating_sub((room / OWN_SHARE).max(LEAST_OWN_BYTES));
    [
        (Kind::Lru, room),
        (Kind::Pcc, steered(room)),
        (Kind::Lru, less),
        (Kind::Pcc, steered(less)),
    ]
}

#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    /// What the kernel alone reads from disk.
    pub kernel_bytes: u64,
    /// The share of that which pcc saves, at least and at most.
    pub low: f64,
    pub high: f64,
    pub is_scattered: bool,
}

impl Forecast {
    pub fn new([kernel, pcc, tight_kernel, tight_pcc]: [u64; 4], scattered: f64) -> Forecast {
        // Where it would lose, pcc leaves the page cache alone.
        let share = |kernel: u64, pcc| kernel.saturating_sub(pcc) as f64 / kernel.max(1) as f64;
        let (roomy, tight) = (share(kernel, pcc), share(tight_kernel, tight_pcc));
        let (low, is_scattered) = (roomy.min(tight), scattered >= SCATTERED);
        Forecast {
            kernel_bytes: kernel.midpoint(tight_kernel),
            low: if is_scattered {
                low * SURE_PART - LOSS
            } else {
                low
            },
            high: roomy.max(tight),
            is_scattered,
        }
    }

    pub fn share(&self) -> f64 {
        self.low.midpoint(self.high)
    }

    /// A share of the kernel's bytes.
    pub fn bytes(&self, share: f64) -> i64 {
        (self.kernel_bytes as f64 * share) as i64
    }
}
