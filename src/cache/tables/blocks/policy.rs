//! The policy's tables and records: plain bytes, which only the holder of the lock sees.

use pcc_policy::{Damaged, Policy};

use crate::shared_memory::lock::Held;
use crate::tables::blocks::slots::Slots;

pub(crate) fn open<'a>(held: &'a mut Held) -> Result<Policy<'a>, Damaged> {
    let segment = held.segment();
    let (tables, records) = held.policy_memory(Slots::of(segment).used());
    Policy::open(&segment.geometry().config, tables, records)
}

pub(crate) fn clear(held: &mut Held) {
    let (tables, records) = held.policy_memory(Slots::of(held.segment()).used());
    tables.fill(0);
    records.fill(0);
}
