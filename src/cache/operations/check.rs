//! Recounts a segment's invariants, for `pcc check` and the tests.

use std::collections::HashSet;

use pcc_policy::Damaged;

use crate::shared_memory::lock::Held;
use crate::tables::blocks::index::Index;
use crate::tables::blocks::pending::PendingRing;
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::{Phase, Slots, State};
use crate::tables::files::Files;

/// What a sound segment holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checked {
    /// Blocks that the policy has.
    pub placed_blocks: u32,
    /// Blocks that were read ahead and not used yet.
    pub waiting_blocks: u32,
    /// Slots that a process is filling.
    pub filling_slots: u32,
    pub free_slots: u32,
    pub files: u32,
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Damaged> {
    if holds {
        Ok(())
    } else {
        Err(Damaged(otherwise))
    }
}

pub(crate) fn check(held: &mut Held) -> Result<Checked, Damaged> {
    let segment = held.segment();
    let (slots, files) = (Slots::of(segment), Files::of(segment));
    ensure(
        !slots.is_overrun() && !files.is_overrun(),
        "a table is used past its end",
    )?;
    let ring = PendingRing::of(segment).places().iter();
    let pending: HashSet<_> = ring.filter_map(|place| place.get()).collect();
    let mut blocks_of_file = vec![0; files.used() as usize];
    let mut checked = Checked::default();
    let (mut indexed, mut backed) = (0, 0);
    for slot in 0..slots.used() {
        let entry = slots.get(slot)?;
        let state = entry.state();
        backed += u32::from(state.has(State::BACKED));
        let is_placed = entry.last_user().is_some();
        let kind = match state.phase() {
            Phase::Free => &mut checked.free_slots,
            Phase::Filling | Phase::Doomed => &mut checked.filling_slots,
            _ if is_placed => &mut checked.placed_blocks,
            _ => &mut checked.waiting_blocks,
        };
        *kind += 1;
        if state.phase() != Phase::Free {
            ensure(state.has(State::BACKED), "a block has no memory")?;
            ensure(
                is_placed || pending.contains(&(slot, state.version())),
                "a slot is lost: neither placed nor pending",
            )?;
        }
        if !matches!(state.phase(), Phase::Free | Phase::Doomed) {
            let (file, block) = (entry.file(), entry.block());
            ensure(
                Index::of(segment)
                    .find(file, block)?
                    .is_some_and(|(found, _)| found == slot),
                "a block is not in the index, or twice",
            )?;
            *blocks_of_file
                .get_mut(file as usize)
                .ok_or(Damaged("a block has no file"))? += 1;
            ensure(
                block <= files.get(file)?.last_block(),
                "a block is past its file's last",
            )?;
            indexed += 1;
        }
    }

    ensure(
        Index::of(segment).count()? == indexed,
        "the index holds a slot without a block",
    )?;
    ensure(
        slots.count_free()? == checked.free_slots,
        "the free lists miss a slot",
    )?;
    ensure(backed == slots.backed(), "the count of backed slots is off")?;
    ensure(
        policy::open(held)?.validate()? == checked.placed_blocks,
        "the policy and the index disagree",
    )?;

    for (position, blocks) in (0..files.used()).zip(blocks_of_file) {
        let entry = files.get(position)?;
        if !entry.is_in_use() {
            ensure(blocks == 0, "a forgotten file has blocks")?;
            continue;
        }
        ensure(entry.blocks() == blocks, "a file's count of blocks is off")?;
        let found = files.find(entry.key())?;
        ensure(
            found.is_some_and(|known| known.handle.position() == position),
            "a file is not in the table, or twice",
        )?;
        checked.files += 1;
    }

    ensure(
        files.count_in_buckets()? == checked.files,
        "the file table holds a forgotten file",
    )?;
    ensure(
        files.count_free()? == files.used() - checked.files,
        "the free list misses a file",
    )?;
    Ok(checked)
}
