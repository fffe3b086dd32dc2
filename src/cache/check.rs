//! Recounts a segment's invariants, for `pcc check` and the tests.

use std::collections::HashSet;

use pcc_policy::Damaged;

use crate::lock::Locked;
use crate::roster::LastUser;
use crate::slots::{Phase, State};
use crate::word::Link;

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

/// Counts the entries of some chains, which together may have at most `limit`.
fn chained<'a>(
    heads: impl IntoIterator<Item = &'a Link>,
    limit: u32,
    next_of: impl Fn(u32) -> Result<&'a Link, Damaged>,
) -> Result<u32, Damaged> {
    let mut count = 0;
    for mut link in heads {
        while let Some(position) = link.get() {
            count += 1;
            ensure(
                position < limit && count <= limit,
                "a chain is circular or leaves its table",
            )?;
            link = next_of(position)?;
        }
    }
    Ok(count)
}

impl Locked<'_> {
    /// Names the first invariant that does not hold. Changes nothing.
    pub fn check(&mut self) -> Result<Checked, Damaged> {
        let (cache, guarded) = (self.cache, self.guarded);
        let (slots, files) = (self.slots_used(), self.files_used());
        ensure(
            slots == guarded.slots_used.get() && files == guarded.files_used.get(),
            "a table is used past its end",
        )?;
        let ring = cache.pending().iter();
        let pending: HashSet<_> = ring
            .filter_map(|pending| Some((pending.slot.get()?, pending.version.get())))
            .collect();
        let mut blocks_of_file = vec![0; files as usize];
        let mut checked = Checked::default();
        let (mut indexed, mut backed) = (0, 0);
        for slot in 0..slots {
            let entry = cache.slot(slot)?;
            let state = entry.state();
            backed += u32::from(state.has(State::BACKED));
            let is_placed = LastUser::decode(entry.user.get()).is_some();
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
                let (file, block) = (entry.file.get(), entry.block.get());
                ensure(
                    cache
                        .find(file, block)?
                        .is_some_and(|(found, _)| found == slot),
                    "a block is not in the index, or twice",
                )?;
                *blocks_of_file
                    .get_mut(file as usize)
                    .ok_or(Damaged("a block has no file"))? += 1;
                ensure(
                    block <= cache.file(file)?.last_block.get(),
                    "a block is past its file's last",
                )?;
                indexed += 1;
            }
        }
        let next_slot = |slot| Ok(&cache.slot(slot)?.next);
        ensure(
            chained(cache.block_buckets(), slots, next_slot)? == indexed,
            "the index holds a slot without a block",
        )?;
        ensure(
            chained([&guarded.free_backed, &guarded.free_bare], slots, next_slot)?
                == checked.free_slots,
            "the free lists miss a slot",
        )?;
        ensure(
            backed == guarded.slots_backed.get(),
            "the count of backed slots is off",
        )?;
        ensure(
            self.policy()?.validate()? == checked.placed_blocks,
            "the policy and the index disagree",
        )?;

        for (position, blocks) in (0..files).zip(blocks_of_file) {
            let entry = cache.file(position)?;
            if entry.incarnation.get() == 0 {
                ensure(blocks == 0, "a forgotten file has blocks")?;
                continue;
            }
            ensure(
                entry.blocks.get() == blocks,
                "a file's count of blocks is off",
            )?;
            let found = cache.find_file(entry.key())?;
            ensure(
                found.is_some_and(|known| known.handle.position == position),
                "a file is not in the table, or twice",
            )?;
            checked.files += 1;
        }
        let next_file = |file| Ok(&cache.file(file)?.next);
        ensure(
            chained(cache.file_buckets(), files, next_file)? == checked.files,
            "the file table holds a forgotten file",
        )?;
        ensure(
            chained([&guarded.free_files], files, next_file)? == files - checked.files,
            "the free list misses a file",
        )?;
        Ok(checked)
    }
}
