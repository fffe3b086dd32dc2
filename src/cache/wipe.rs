//! Forgetting everything: the answer to damage, to a holder of the lock that died halfway through a
//! change, and to a writer that could not get the lock.

use crate::lock::Locked;
use crate::mapping::Cache;
use crate::presence::Token;
use crate::slots::{Phase, State};

impl Cache {
    /// Turns hits off at once. The next holder of the lock does the work.
    pub fn ask_for_wipe(&self) {
        self.header()
            .status
            .wipes_asked
            .update(|asked| asked.wrapping_add(1));
    }

    #[inline]
    pub(crate) fn awaits_wipe(&self) -> bool {
        let status = &self.header().status;
        status.wipes_done.get() != status.wipes_asked.get()
    }
}

impl Locked<'_> {
    /// Trusts nothing but each slot's phase and filler, and may itself be cut short at any point.
    #[cold]
    pub(crate) fn wipe(&mut self) {
        let (cache, guarded) = (self.cache, self.guarded);
        let asked = cache.header().status.wipes_asked.get();
        for file in &cache.files()[..self.files_used() as usize] {
            file.incarnation.set(0);
        }
        let lists = [
            &guarded.free_backed,
            &guarded.free_bare,
            &guarded.free_files,
        ];
        let ring = cache.pending().iter().map(|pending| &pending.slot);
        for link in cache
            .block_buckets()
            .iter()
            .chain(cache.file_buckets())
            .chain(lists)
            .chain(ring)
        {
            if link.get().is_some() {
                link.set(None);
            }
        }
        guarded.files_used.set(0);
        guarded.rivalry.forget();
        guarded.slots_used.set(self.slots_used());
        let (tables, records) = self.policy_memory();
        tables.fill(0);
        records.fill(0);

        let slots = &cache.slots()[..self.slots_used() as usize];
        guarded.slots_backed.set(
            slots
                .iter()
                .filter(|entry| entry.state().has(State::BACKED))
                .count() as u32,
        );
        let mut places = cache.pending().iter();
        for (slot, entry) in slots.iter().enumerate().rev() {
            entry.doom();
            if entry.state().phase() != Phase::Doomed {
                self.free(slot as u32, entry);
            } else if !(self.is_gone(Token(entry.user.get())) && self.reclaim(slot as u32, entry))
                && let Some(place) = places.next()
            {
                place.set(slot as u32, entry.state());
            }
        }
        cache.header().status.wipes_done.set(asked);
    }
}
