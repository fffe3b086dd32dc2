//! Forgetting everything: the answer to damage, to a holder of the lock that died halfway through a
//! change, and to a writer that could not get the lock.

use pcc_policy::Damaged;

use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::tables::blocks::index::Index;
use crate::tables::blocks::pending::PendingRing;
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::{Phase, Slots};
use crate::tables::files::Files;

/// Takes the lock, and does any wipe that was asked for. `None` if the holder is stopped or very slow.
pub(crate) fn lock(segment: &Segment) -> Option<Held<'_>> {
    Held::take(segment).map(wiped_if_asked)
}

pub(crate) fn try_lock(segment: &Segment) -> Option<Held<'_>> {
    Held::try_take(segment).map(wiped_if_asked)
}

fn wiped_if_asked(mut held: Held<'_>) -> Held<'_> {
    if held.segment().awaits_wipe() {
        wipe(&mut held);
    }
    held
}

/// Runs a step, and mends any damage that it finds by forgetting everything.
pub(super) fn mending<T>(
    held: &mut Held,
    step: impl FnOnce(&mut Held) -> Result<T, Damaged>,
) -> Option<T> {
    let result = step(held);
    if result.is_err() {
        held.segment().ask_for_wipe();
        wipe(held);
    }
    result.ok()
}

/// Trusts nothing but each slot's phase and filler, and may itself be cut short at any point.
#[cold]
fn wipe(held: &mut Held) {
    let segment = held.segment();
    let (slots, ring) = (Slots::of(segment), PendingRing::of(segment));
    let asked = segment.header().status.wipes_asked.get();
    Files::of(segment).clear();
    Index::of(segment).clear();
    ring.clear();

    slots.reset();
    policy::clear(held);

    let mut places = ring.places().iter();
    for (slot, entry) in slots.used_entries().iter().enumerate().rev() {
        entry.doom();
        if entry.state().phase() != Phase::Doomed {
            slots.free(slot as u32, entry);
        } else if !(held.is_gone(entry.filler()) && slots.reclaim(slot as u32, entry))
            && let Some(place) = places.next()
        {
            place.set(slot as u32, entry.state());
        }
    }
    segment.header().status.wipes_done.set(asked);
}
