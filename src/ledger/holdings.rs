//! The job's files and extents, and the policy that ranks them. A file has an entry while it has an
//! extent, and an extent is the policy's while it is held.
//!
//! A page is the job's if the job read it from disk. The host can only tell how many pages came from
//! disk for a file, so those are the file's *credit*, and pages that are new to the ledger spend it. A
//! new page that finds no credit was resident already, and is never dropped.

use std::ops::Range;

use pcc_policy::{Config, Damaged, FileId, Policy, Slot};

use crate::shape::{EXTENT_BYTES, FILE_BYTES, Places, Shape, bytes_of};
use crate::tables::extents::{Extents, List, Masks};
use crate::tables::files::Files;
use crate::tables::pool::{Back, Checked};
use crate::words::FileName;

/// The largest folio, in pages.
const FOLIO: u32 = 512;
/// How many extents may be forgotten to free one file's entry.
const MAX_TRIES: usize = 64;

pub(crate) struct Holdings<'a> {
    pub shape: Shape,
    pub config: Config,
    pub places: Places,
    pub back: Back<'a>,
    pub extents: Extents<'a>,
    pub files: Files<'a>,
    pub policy_tables: &'a mut [u8],
    pub policy_records: &'a mut [u8],
}

impl Holdings<'_> {
    #[inline]
    pub fn policy(&mut self) -> Checked<Policy<'_>> {
        let records = &mut self.policy_records[..self.extents.slots() * self.config.record_bytes()];
        Policy::open(&self.config, self.policy_tables, records)
    }

    pub fn held(&self) -> u64 {
        self.extents
            .pages(List::Held)
            .saturating_add(self.extents.pages(List::Waiting))
    }

    pub fn is_ours(&self, name: FileName, page: u32) -> Checked<bool> {
        let pieces = self.shape.pieces(page..page.saturating_add(1)).next();
        let Some((file, (number, mask, _))) = self.files.find(name.id())?.zip(pieces) else {
            return Ok(false);
        };
        let slot = self.extents.find(file, number)?;
        slot.map_or(Ok(false), |slot| {
            Ok(self.extents.get(slot)?.masks().ours & mask != 0)
        })
    }

    /// Whether all of a file's first pages are resident, by a sample of them.
    pub fn has_start(&self, id: FileId, pages: u32) -> bool {
        let has_page = |file, page: u32| {
            let (number, mask, _) = self.shape.pieces(page..page + 1).next()?;
            let masks = self
                .extents
                .get(self.extents.find(file, number).ok()??)
                .ok()?
                .masks();
            Some((masks.held | masks.foreign) & mask != 0)
        };
        let mut samples = (0..pages).step_by(1 << self.shape.extent_shift);
        matches!(self.files.find(id), Ok(Some(file)) if samples.all(|page| has_page(file, page) == Some(true)))
    }

    /// Makes the pages of `mask` held if they are the job's, and returns those that came from disk.
    #[inline]
    pub fn claim(&mut self, file: u32, masks: &mut Masks, mask: u16, pages: u32) -> Checked<u16> {
        let new = mask & !masks.held & !masks.foreign;
        if new == 0 {
            return Ok(0);
        }
        let is_from_disk = self
            .files
            .spend_credit(file, self.shape.weight(new).min(pages))?;
        let brought = if is_from_disk { new } else { 0 };
        masks.ours |= brought;
        masks.fresh |= brought;
        // Without credit, pages that were ours have outlived a drop, or our guess of the kernel's order.
        masks.held |= new & masks.ours;
        masks.foreign |= new & !masks.ours;
        Ok(brought)
    }

    /// Pages have come from disk about here, so those that were somebody else's may have left meanwhile.
    /// The credit decides anew at their next use.
    pub fn doubt_foreign(&mut self, file: u32, pages: Range<u32>) -> Checked<()> {
        for (number, mask, _) in self.shape.pieces(pages) {
            if let Some(slot) = self.extents.find(file, number)? {
                let mut masks = self.extents.get(slot)?.masks();
                masks.foreign &= !mask;
                self.extents.set_masks(slot, masks)?;
            }
        }
        Ok(())
    }

    /// Finds or makes a file's entry, and holds it.
    pub fn enter_file(&mut self, name: FileName) -> Checked<Option<u32>> {
        let mut file = self.files.find(name.id())?;
        for _ in 0..MAX_TRIES {
            let (back, start) = (self.back, self.places.files);
            if file.is_some() {
                break;
            } else if self
                .files
                .reserve(|entries| back(bytes_of(start, FILE_BYTES, &entries)))
            {
                file = Some(self.files.insert(name)?);
            } else if !self.free_slot()? {
                break;
            }
        }
        file.map(|file| self.files.hold(file).map(|()| file))
            .transpose()
    }

    #[inline]
    pub fn enter_extent(&mut self, file: u32, number: u32) -> Checked<Option<u32>> {
        if let Some(slot) = self.extents.find(file, number)? {
            return Ok(Some(slot));
        }
        let (back, places, record_bytes) = (self.back, &self.places, self.config.record_bytes());
        let has_room = self.extents.reserve(|slots| {
            back(bytes_of(places.extents, EXTENT_BYTES, &slots))
                && back(bytes_of(places.policy_records, record_bytes, &slots))
        });
        if !has_room && !self.free_slot()? {
            return Ok(None);
        }
        self.files.hold(file)?;
        self.extents.insert(file, number).map(Some)
    }

    /// Gives up the extent that matters least. Its pages, if it has any, are then left to the kernel.
    fn free_slot(&mut self) -> Checked<bool> {
        let lists = [List::Idle, List::Held, List::Waiting];
        let Some(slot) = lists.into_iter().find_map(|list| self.extents.oldest(list)) else {
            return Ok(false);
        };
        let file = self.extents.get(slot)?.file();
        self.policy()?.remove(Slot(slot))?;
        self.extents.remove(slot)?;
        self.files.release(file).map(|()| true)
    }

    /// Takes an extent's pages for gone.
    pub fn forget(&mut self, slot: u32) -> Checked<()> {
        let masks = self.extents.get(slot)?.masks();
        self.policy()?.remove(Slot(slot))?;
        self.extents.set_masks(
            slot,
            Masks {
                held: 0,
                fresh: 0,
                ..masks
            },
        )?;
        self.extents.move_to(slot, List::Idle)
    }

    /// Takes the pages of some files for gone, and for nobody's.
    pub fn forget_files(&mut self, is_gone: impl Fn(FileName) -> bool) -> Checked<u64> {
        let before = self.held();
        for slot in 0..self.extents.slots() as u32 {
            let extent = self.extents.get(slot)?;
            let file = extent.file();
            if self.extents.find(file, extent.number())? == Some(slot)
                && is_gone(self.files.name(file)?)
            {
                self.forget(slot)?;
                self.extents.set_masks(slot, Masks::default())?;
            }
        }
        Ok(before.saturating_sub(self.held()))
    }

    /// A large folio leaves only as a whole. So a drop is widened over its neighbours that the job has
    /// given up already, and over those that the kernel read ahead for the job in vain.
    pub fn folio_around(&self, file: u32, number: u32) -> Checked<Option<Range<u32>>> {
        let shift = self.shape.extent_shift;
        let per_folio = (FOLIO >> shift).max(1);
        let first = number / per_folio * per_folio;
        let mut unclaimed = self.files.credit(file)? >> shift;
        let mut is_given_up = |extents: &Extents, number| -> Checked<bool> {
            let Some(slot) = extents.find(file, number)? else {
                return Ok(unclaimed
                    .checked_sub(1)
                    .map(|left| unclaimed = left)
                    .is_some());
            };
            let masks = extents.get(slot)?.masks();
            Ok(masks.held == 0 && masks.foreign == 0)
        };
        if !is_given_up(&self.extents, number)? {
            return Ok(None);
        }
        let (mut low, mut high) = (number, number);
        while low > first && is_given_up(&self.extents, low - 1)? {
            low -= 1;
        }
        // What lies ahead of the reader has not been read in vain yet.
        let reader = self.files.last_end(file)? >> shift;
        while high - first + 1 < per_folio
            && high + 1 != reader
            && is_given_up(&self.extents, high + 1)?
        {
            high += 1;
        }
        Ok(Some(
            low << shift..(high << shift).saturating_add(1 << shift),
        ))
    }

    /// Recounts the invariants.
    pub fn validate(&mut self) -> Checked<()> {
        self.extents.validate()?;
        let held = self
            .extents
            .all()
            .filter(|extent| extent.list() == List::Held)
            .count();
        let is_ranked = self.policy()?.validate()? as usize >= held;
        is_ranked
            .then_some(())
            .ok_or(Damaged("the policy lacks an extent that is held"))
    }
}
