//! What pcc with nothing set would save against the kernel, for data that does not fit.
//!
//! LRU stands for the kernel. The room is known only roughly, and near the size of a loop a little of it
//! decides much, so both are judged in two rooms.

use pcc_policy::Kind;

use super::order::Order;

/// The kernel keeps up to this much of a room for itself: inodes, indexes and what it reads ahead.
const ROOM_IN_DOUBT: u64 = 12;
/// pcc's ledger and margin take one part in this, and at least so many bytes.
const OWN_SHARE: u64 = 32;
const LEAST_OWN_BYTES: u64 = 2 << 20;

/// What read-ahead in vain may cost either side.
const WASTE: f64 = 0.05;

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
    /// The share of that which pcc saves: most likely, at least and at most.
    pub share: f64,
    pub low: f64,
    pub high: f64,
    pub order: Order,
}

impl Forecast {
    pub fn new([kernel, pcc, tight_kernel, tight_pcc]: [u64; 4], order: Order) -> Forecast {
        // Where it would lose, pcc leaves the page cache alone.
        let share = |kernel: u64, pcc| kernel.saturating_sub(pcc) as f64 / kernel.max(1) as f64;
        let (roomy, tight) = (share(kernel, pcc), share(tight_kernel, tight_pcc));
        let (low, high) = (roomy.min(tight), roomy.max(tight));
        let (low, high) = match order {
            // Now and then the kernel keeps part of a loop, or pcc notices it a pass late.
            Order::Regular => (low * 2.0 / 3.0, high),
            // The kernel protects what it has hit once, and so does better than LRU.
            Order::Uneven => (low / 2.0, high),
            // It also reads ahead around scattered pages, and drops them only with their neighbours.
            Order::Scattered => (low / 4.0 - WASTE, (high + WASTE).min(1.0)),
        };
        Forecast {
            kernel_bytes: kernel.midpoint(tight_kernel),
            share: match order {
                Order::Regular => roomy.midpoint(tight),
                _ => low.midpoint(high),
            },
            low,
            high,
            order,
        }
    }

    /// A share of the kernel's bytes.
    pub fn bytes(&self, share: f64) -> i64 {
        (self.kernel_bytes as f64 * share) as i64
    }
}
