//! The process's watched mappings, and their part in a visit to the ledger.

use std::ops::Range;

use pcc_ledger::{Ledger, Mapped, Tally, Touch, Victim};
use pcc_policy::Damaged;
use pcc_system::PAGE;
use pcc_system::page_cache::mapped::PageTables;

use super::mapping::Mapping;
use crate::runtime::process::Host;
use crate::tiers::kernel::dropping::Mappings;

pub const MAX_MAPPINGS: usize = 512;

/// All zeroes is an empty one.
pub struct Table {
    length: usize,
    mappings: [Mapping; MAX_MAPPINGS],
}

pub fn overlap(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start < other.end && other.start < one.end
}

impl Table {
    pub fn all(&self) -> &[Mapping] {
        &self.mappings[..self.length]
    }

    pub fn all_mut(&mut self) -> &mut [Mapping] {
        &mut self.mappings[..self.length]
    }

    /// One that does not fit is left to the kernel.
    pub fn insert(&mut self, mapping: Mapping) {
        if let Some(place) = self.mappings.get_mut(self.length) {
            *place = mapping;
            self.length += 1;
        }
    }

    pub fn cut(&mut self, gone: &Range<usize>) {
        for place in (0..self.length).rev() {
            let mapping = &mut self.mappings[place];
            let own = mapping.addresses();
            if gone.start <= own.start && own.end <= gone.end {
                self.length -= 1;
                self.mappings.swap(place, self.length);
                self.mappings[self.length] = Mapping::default();
            } else if overlap(&own, gone) {
                mapping.cut(gone);
            }
        }
    }

    /// Returns the victim's bytes if all of them were mapped here.
    pub fn page_out(&mut self, tables: &PageTables, victim: &Victim) -> Option<u64> {
        let (mut named, mut is_done) = (0, true);
        for pages in victim.pages().filter(|pages| !pages.is_empty()) {
            let mappings = self.all_mut().iter_mut();
            let settled = mappings
                .filter(|mapping| mapping.origin.file == victim.file)
                .map(|mapping| mapping.drop_pages(tables, &pages))
                .max();
            is_done &= settled == Some(pages.len() as u32);
            named += (pages.len() * PAGE) as u64;
        }
        is_done.then_some(named)
    }

    pub fn bytes(&self) -> u64 {
        self.sum(|mapping| mapping.addresses().len() as u64)
    }

    pub fn sum(&self, each: impl Fn(&Mapping) -> u64) -> u64 {
        self.all().iter().map(each).sum()
    }
}

/// A place for a tripwire.
#[derive(Clone, Copy, Default)]
pub struct Wire {
    pub mapping: usize,
    pub page: u32,
    pub is_ours: bool,
}

pub struct Visitor<'a> {
    pub table: &'a mut Table,
    pub tables: &'a PageTables,
    /// What the ledger was last told, and the regrets since.
    pub told: &'a mut Mapped,
    /// The ledger is asked whose pages these are.
    pub wires: &'a mut [Wire],
}

impl Mappings for Visitor<'_> {
    fn consult(
        &mut self,
        ledger: &mut Ledger,
        touches: &[Touch],
        tally: &mut Tally,
    ) -> Result<(), Damaged> {
        let mappings = self.table.all();
        for file in touches
            .chunk_by(|a, b| a.file == b.file)
            .map(|same| same[0].file)
        {
            if ledger.wants_path(file)
                && let Some(mapping) = mappings.iter().find(|mapping| mapping.origin.file == file)
            {
                ledger.set_path(file, &mapping.path)?;
            }
        }
        for wire in self.wires.iter_mut() {
            wire.is_ours = ledger.is_ours(mappings[wire.mapping].origin.file, wire.page)?;
        }
        *self.told = Mapped {
            before: self.told.now,
            now: self.table.sum(|mapping| mapping.present),
            offered: self.table.sum(|mapping| mapping.offered),
            ..*self.told
        };
        ledger.note_mapped(*self.told, tally);
        self.told.regretted = 0;
        Ok(())
    }

    fn page_out(&mut self, _: &Host, victim: &Victim) -> Option<u64> {
        self.table.page_out(self.tables, victim)
    }
}
