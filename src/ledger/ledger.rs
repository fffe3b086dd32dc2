//! The facade: touches go in, victims come out.
//!
//! A page is the job's if the job read it from disk. The host can only tell how many pages came from
//! disk for a file, so those are the file's *credit*, and pages that are new to the ledger spend it. A
//! new page that finds no credit was resident already, and is never dropped.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::{BlockNo, Config, Damaged, FileId, Policy, ProcessId, Reference, Slot};

use crate::control::{Control, Memory, Mode, Orders};
use crate::estimate::{Capacity, Estimate};
use crate::foresight::Foresight;
use crate::guesses::Guesses;
use crate::shape::{EXTENT_BYTES, FILE_BYTES, HEADER_BYTES, Places, Shape};
use crate::tables::extents::{Extents, ExtentsHeader, List, Masks};
use crate::tables::files::Files;
use crate::tables::pool::{Back, Checked, PoolHeader};
use crate::tables::trail::{Step, Trail, TrailHeader};
use crate::victims::{Reach, Victims};
use crate::words::{FileName, Mapped, Tally, Touch, Way};

/// Uses of one extent this close together are one reference.
const CORRELATED: u32 = 4;
/// A use of fewer pages is scattered, unless it is at the start of a file.
const RUN: u32 = 8;
/// The largest folio, in pages.
const FOLIO: u32 = 512;
/// How many extents may be forgotten to free one file's entry.
const MAX_TRIES: usize = 64;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    control: Control,
    extents: ExtentsHeader,
    files: PoolHeader,
    trail: TrailHeader,
    foresight: Foresight,
}

const _: () = assert!(size_of::<Header>() <= HEADER_BYTES);

/// What `pcc stats` shows of a ledger, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub mode: Mode,
    pub room: u64,
    /// What the job has brought in, and is believed to be resident still.
    pub held: u64,
}

pub struct FileRow {
    pub file: FileName,
    pub path: Option<Vec<u8>>,
    pub held: u64,
    /// Pages that the job has used and somebody else brought in.
    pub found: u64,
}

/// A ledger at work on lent memory. It keeps nothing of its own, so a host opens it afresh whenever it
/// holds its lock, and mends any damage by zeroing all of it.
pub struct Ledger<'a> {
    shape: Shape,
    config: Config,
    places: Places,
    back: Back<'a>,
    control: &'a mut Control,
    estimate: &'a mut Estimate,
    extents: Extents<'a>,
    files: Files<'a>,
    trail: Trail<'a>,
    foresight: &'a mut Foresight,
    policy_tables: &'a mut [u8],
    policy_records: &'a mut [u8],
    /// The file that was used last since the ledger was opened, and how many of its extents had missed.
    newcomers: (u32, u32),
}

fn cast<T: Pod>(bytes: &mut [u8], count: usize) -> Checked<&mut [T]> {
    let bytes = bytes.get_mut(..count * size_of::<T>());
    bytes
        .and_then(|bytes| bytemuck::try_cast_slice_mut(bytes).ok())
        .ok_or(Damaged("a ledger's table is short or misaligned"))
}

fn bytes_of(start: usize, each: usize, entries: &Range<usize>) -> Range<usize> {
    start + entries.start * each..start + entries.end * each
}

impl<'a> Ledger<'a> {
    /// `bytes` are as many as the shape says, and aligned to 8. Only its fixed bytes need memory yet:
    /// `back` is asked before any others are touched.
    pub fn open(
        shape: Shape,
        policy: &Config,
        bytes: &'a mut [u8],
        back: &'a dyn Fn(Range<usize>) -> bool,
    ) -> Checked<Self> {
        let places = Some(shape)
            .filter(|shape| shape.is_valid())
            .map(|shape| shape.places(policy));
        let places = places
            .filter(|places| places.end <= bytes.len())
            .ok_or(Damaged("a ledger has another shape"))?;
        let (config, slots, files) = (shape.config(policy), shape.slots as usize, shape.files());
        let (bytes, paths) = bytes[..places.end].split_at_mut(places.paths);
        let (bytes, file_entries) = bytes.split_at_mut(places.files);
        let (bytes, policy_records) = bytes.split_at_mut(places.policy_records);
        let (bytes, extent_entries) = bytes.split_at_mut(places.extents);
        let (bytes, policy_tables) = bytes.split_at_mut(places.policy_tables);
        let (bytes, trail_index) = bytes.split_at_mut(places.trail_index);
        let (bytes, file_buckets) = bytes.split_at_mut(places.file_buckets);
        let (bytes, extent_buckets) = bytes.split_at_mut(places.extent_buckets);
        let (header, estimate) = bytes.split_at_mut(places.estimate);
        let header: &mut Header = &mut cast(header, 1)?[0];
        header.control.sanitize();
        Ok(Self {
            shape,
            config,
            places,
            back,
            control: &mut header.control,
            estimate: &mut cast(estimate, 1)?[0],
            extents: Extents::new(
                shape,
                &mut header.extents,
                cast(extent_buckets, slots)?,
                cast(extent_entries, slots)?,
            ),
            files: Files::new(
                &mut header.files,
                cast(file_buckets, files)?,
                cast(file_entries, files)?,
            ),
            trail: Trail::new(&mut header.trail, cast(trail_index, files)?, paths),
            foresight: &mut header.foresight,
            policy_tables,
            policy_records,
            newcomers: (0, 0),
        })
    }

    /// The policy, for its signatures or to teach it. Its references are to extents.
    #[inline]
    pub fn policy(&mut self) -> Checked<Policy<'_>> {
        let records = &mut self.policy_records[..self.extents.slots() * self.config.record_bytes()];
        Policy::open(&self.config, self.policy_tables, records)
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn orders(&self) -> Orders {
        self.control.orders()
    }

    fn held(&self) -> u64 {
        self.extents
            .pages(List::Held)
            .saturating_add(self.extents.pages(List::Waiting))
    }

    pub fn look(&mut self, memory: Memory) -> Checked<()> {
        self.control.look(memory);
        self.forget_evicted()
    }

    /// Call before `look`.
    pub fn note_mapped(&mut self, mapped: Mapped, tally: &mut Tally) {
        self.control.note_mapped(mapped);
        self.count_saved(0, mapped.regretted.into(), tally);
    }

    /// Whether the job has brought the page in, now or earlier.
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

    /// What cannot be resident any more the kernel has evicted, oldest first.
    fn forget_evicted(&mut self) -> Checked<()> {
        for _ in 0..self.extents.slots() {
            match self.extents.oldest(List::Held) {
                Some(slot) if self.held() > self.control.most_resident() => self.forget(slot)?,
                _ => break,
            }
        }
        Ok(())
    }

    /// `segment_pages` is what the segment has, which the kernel alone would have had too.
    pub fn apply(
        &mut self,
        touch: &Touch,
        process: ProcessId,
        segment_pages: u64,
        tally: &mut Tally,
    ) -> Checked<()> {
        let capacity = self.control.kernel_capacity(segment_pages);
        if touch.way == Way::Served {
            self.note_served(touch, capacity, tally);
            return Ok(());
        }
        self.control.note_brought(touch.disk_pages);
        if touch.way == Way::Used && touch.first == touch.end {
            self.control.note_burst(touch.disk_pages);
        }
        let Some(file) = self.enter_file(touch.file)? else {
            return Ok(());
        };
        self.files.add_credit(file, touch.disk_pages)?;
        match touch.way {
            Way::Fetched => self.note_fetched(file, touch, tally)?,
            _ => self.note_used(file, touch, process, capacity, tally)?,
        }
        self.files.release(file)?;
        match self.control.mode() {
            Mode::Steering => Ok(()),
            _ => self.forget_evicted(),
        }
    }

    fn note_fetched(&mut self, file: u32, touch: &Touch, tally: &mut Tally) -> Checked<()> {
        let is_all_from_disk = touch.disk_pages >= touch.end - touch.first;
        let (mut claimed, mut had) = (0, 0);
        for (number, mask, pages) in self.shape.pieces(touch.first..touch.end) {
            let Some(slot) = self.enter_extent(file, number)? else {
                break;
            };
            let before = self.extents.get(slot)?;
            let mut masks = before.masks();
            if is_all_from_disk {
                masks.foreign &= !mask;
            }
            had += self.shape.weight(mask & masks.held).min(pages);
            let brought = self.claim(file, &mut masks, mask, pages)?;
            claimed += self.shape.weight(brought).min(pages);
            masks.read_ahead &= !brought;
            self.extents.set_masks(slot, masks)?;
            if before.list() != List::Held && masks.held != 0 {
                self.extents.move_to(slot, List::Waiting)?;
            }
        }
        let surprise = touch.disk_pages.saturating_sub(claimed).min(had);
        if surprise > 0 && self.files.spend_credit(file, surprise)? {
            self.control.note_surprise(surprise);
            self.count_saved(0, surprise.into(), tally);
        }
        Ok(())
    }

    fn note_used(
        &mut self,
        file: u32,
        touch: &Touch,
        process: ProcessId,
        capacity: Capacity,
        tally: &mut Tally,
    ) -> Checked<()> {
        // A file keeps its entry, and so its credit, only by an extent.
        if touch.first == touch.end {
            return self
                .enter_extent(file, touch.first >> self.shape.extent_shift)
                .map(drop);
        }
        self.follow_trail(file, touch)?;
        for (number, mask, pages) in self.shape.pieces(touch.first..touch.end) {
            let Some(slot) = self.enter_extent(file, number)? else {
                break;
            };
            let before = self.extents.get(slot)?;
            let mut masks = before.masks();
            if touch.way == Way::Faulted {
                masks.held &= !mask;
                masks.foreign &= !mask;
            }
            masks.read_ahead |= self.claim(file, &mut masks, mask, pages)?;
            let missed = masks.fresh & mask;
            masks.fresh &= !mask;
            self.extents.set_masks(slot, masks)?;
            self.compare(touch, number, mask & masks.held, missed, capacity, tally);

            if missed != 0 {
                self.newcomers = (
                    file,
                    if self.newcomers.0 == file {
                        self.newcomers.1 + 1
                    } else {
                        1
                    },
                );
            }
            let list = if masks.held == 0 {
                List::Idle
            } else {
                List::Held
            };
            let is_repeat = before.list() == List::Held && self.extents.age(&before) < CORRELATED;
            let class = if is_repeat {
                pcc_policy::Class::Other
            } else {
                let reference = Reference {
                    file: touch.file.id(),
                    block: BlockNo(number.into()),
                    signature: touch.signature,
                    process,
                };
                self.extents.count_reference();
                self.extents.move_to(slot, list)?;
                self.policy()?.reference(Slot(slot), &reference)?
            };
            tally.classes[class as usize] += u64::from(pages);
            self.control.advance(pages, self.held());
        }
        Ok(())
    }

    /// Makes the pages of `mask` held if they are the job's, and returns those that came from disk.
    #[inline]
    fn claim(&mut self, file: u32, masks: &mut Masks, mask: u16, pages: u32) -> Checked<u16> {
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

    fn note_served(&mut self, touch: &Touch, capacity: Capacity, tally: &mut Tally) {
        for (number, mask, _) in self.shape.pieces(touch.first..touch.end) {
            let Some(key) = self.shape.sampled(touch.file, number) else {
                continue;
            };
            let verdict = self.estimate.observe(self.shape, key, mask, capacity);
            let missed = if touch.disk_pages > 0 { mask } else { 0 };
            tally.gained += self.scaled(verdict.missed_again & !missed);
            tally.lost += self.scaled(missed & !verdict.missed);
        }
    }

    fn scaled(&self, sampled: u16) -> u64 {
        u64::from(self.shape.weight(sampled)) * u64::from(self.shape.period())
    }

    /// Holds a use of the job's own pages, of which it `missed` some, against the kernel alone.
    #[inline]
    fn compare(
        &mut self,
        touch: &Touch,
        number: u32,
        mask: u16,
        missed: u16,
        capacity: Capacity,
        tally: &mut Tally,
    ) {
        let Some(key) = self.shape.sampled(touch.file, number).filter(|_| mask != 0) else {
            return;
        };
        let verdict = self.estimate.observe(self.shape, key, mask, capacity);
        if verdict.reused != 0 {
            self.control.note_reuse(
                self.scaled(verdict.reused),
                verdict.distance,
                self.scaled(verdict.missed_again & missed),
                touch.first == 0 || touch.end - touch.first >= RUN,
                self.held(),
            );
        }
        self.count_saved(
            self.scaled(verdict.missed & !missed),
            self.scaled(missed & !verdict.missed),
            tally,
        );
    }

    /// While pcc does not steer, the job reads what it would without pcc.
    fn count_saved(&mut self, gained: u64, lost: u64, tally: &mut Tally) {
        if self.control.mode() == Mode::Steering {
            tally.gained += gained;
            tally.lost += lost;
            self.control.note_saved(gained as i64 - lost as i64);
        }
    }

    /// Finds or makes a file's entry, and holds it.
    fn enter_file(&mut self, name: FileName) -> Checked<Option<u32>> {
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
    fn enter_extent(&mut self, file: u32, number: u32) -> Checked<Option<u32>> {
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
    fn forget(&mut self, slot: u32) -> Checked<()> {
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

    /// Takes a file's pages for gone, and for nobody's: its number may go to another file.
    pub fn forget_file(&mut self, name: FileName) -> Checked<u64> {
        match self.files.find(name.id())? {
            Some(_) => self.forget_files(|other| other == name),
            None => Ok(0),
        }
    }

    /// The same for any number of files, in one pass.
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

    /// Chooses what should leave now, and takes it for gone.
    pub fn take_victims(&mut self, victims: &mut Victims, reach: Reach) -> Checked<()> {
        let (newest_file, mut newcomers) = std::mem::take(&mut self.newcomers);
        for _ in 0..self.extents.slots() {
            // Reopening a file costs more than dropping it a little early.
            let is_early = reach.is_closing && newcomers > 0 && self.control.is_nearly_short();
            if self.control.excess() == 0 && !is_early || victims.is_full() {
                break;
            }
            let Some(slot) = self.next_victim()? else {
                break;
            };
            let file = self.extents.get(slot)?.file();
            newcomers = if file == newest_file {
                newcomers.saturating_sub(1)
            } else {
                0
            };
            if !(reach.has)(self.files.name(file)?) {
                self.forget(slot)?;
                return self.take_newest(victims, reach);
            }
            self.condemn(slot, victims)?;
        }
        Ok(())
    }

    /// In place of victims that are out of reach: in a loop, what was used last is wanted last.
    fn take_newest(&mut self, victims: &mut Victims, reach: Reach) -> Checked<()> {
        while let Some(slot) = self.extents.newest(List::Held)
            && self.control.excess() > 0
            && !victims.is_full()
            && (reach.has)(self.files.name(self.extents.get(slot)?.file())?)
        {
            self.condemn(slot, victims)?;
        }
        Ok(())
    }

    /// What was fetched for nothing goes first.
    fn next_victim(&mut self) -> Checked<Option<u32>> {
        if let Some(slot) = self.extents.oldest(List::Waiting) {
            let lead = (16 * self.orders().lead) >> self.shape.extent_shift;
            if self.extents.age(&self.extents.get(slot)?) > lead.max(64) {
                return Ok(Some(slot));
            }
        }
        Ok(self.policy()?.evict()?.map(|Slot(slot)| slot))
    }

    fn condemn(&mut self, slot: u32, victims: &mut Victims) -> Checked<()> {
        let extent = self.extents.get(slot)?;
        let (file, held) = (extent.file(), extent.masks().held);
        for pages in self.shape.runs(extent.number(), held) {
            victims.push(self.files.name(file)?, self.path(file)?, pages);
        }

        self.control.note_dropped(self.shape.weight(held));
        self.forget(slot)?;
        match held & extent.masks().read_ahead {
            0 => Ok(()),
            _ => self.cover_folio(file, extent.number(), victims),
        }
    }

    /// A large folio leaves only as a whole. So a drop is widened over its neighbours that the job has
    /// given up already, and over those that the kernel read ahead for the job in vain.
    fn cover_folio(&mut self, file: u32, number: u32, victims: &mut Victims) -> Checked<()> {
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
            return Ok(());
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
        let pages = low << shift..(high << shift).saturating_add(1 << shift);
        victims.push(self.files.name(file)?, self.path(file)?, pages);
        Ok(())
    }

    /// Empty if it is not known.
    fn path(&self, file: u32) -> Checked<[&[u8]; 2]> {
        Ok(self
            .step_of(file)?
            .and_then(|step| self.trail.path(step.place))
            .unwrap_or_default())
    }

    fn step_of(&self, file: u32) -> Checked<Option<Step>> {
        let id = self.files.name(file)?.id();
        Ok(self
            .trail
            .step(self.files.step(file)?)
            .filter(|step| step.file == id))
    }

    fn follow_trail(&mut self, file: u32, touch: &Touch) -> Checked<()> {
        if !self.files.note_read(file, touch.first..touch.end)? {
            return Ok(());
        }
        let mut step = self.step_of(file)?;
        if touch.first == 0 {
            step = self
                .foresight
                .arrive(&self.trail, touch.signature, touch.file.id(), step);
        }
        if let Some(Step { place, .. }) = step {
            self.files.set_step(file, place)?;
            self.trail.set_pages(place, touch.end);
            self.foresight.advance(place, touch.end - touch.first);
        }
        Ok(())
    }

    /// Whether the file has no path, or one that is soon to be overwritten.
    pub fn wants_path(&self, name: FileName) -> bool {
        let lasts =
            |file| matches!(self.step_of(file), Ok(Some(step)) if self.trail.lasts(step.place));
        matches!(self.files.find(name.id()), Ok(Some(file)) if !lasts(file))
    }

    pub fn set_path(&mut self, name: FileName, path: &[u8]) -> Checked<()> {
        let (back, start) = (self.back, self.places.paths);
        if let Some(file) = self.files.find(name.id())?
            && let Some(place) = self
                .trail
                .append(name.id(), path, |bytes| back(bytes_of(start, 1, &bytes)))
        {
            self.trail.set_pages(place, self.files.read_until(file)?);
            self.files.set_step(file, place)?;
        }
        Ok(())
    }

    /// The file was not where its path says. It is asked for again when the file is next read.
    pub fn disown_path(&mut self, id: FileId) -> Checked<()> {
        let own = self
            .files
            .find(id)?
            .map(|file| self.step_of(file))
            .transpose()?;
        for step in [own.flatten(), self.trail.find(id)].into_iter().flatten() {
            self.trail.disown(step.place);
        }
        Ok(())
    }

    /// Names the absent files that the job will probably read next, and tells `resident` of the others.
    pub fn take_guesses(&mut self, guesses: &mut Guesses, mut resident: impl FnMut(FileId, u32)) {
        if self.control.mode() != Mode::Steering {
            return;
        }
        let (
            lead,
            Self {
                files,
                extents,
                trail,
                ..
            },
        ) = (self.control.orders().lead, &*self);
        let shape = self.shape;
        let has_page = |file, page: u32| {
            let (number, mask, _) = shape.pieces(page..page + 1).next()?;
            let masks = extents.get(extents.find(file, number).ok()??).ok()?.masks();
            Some((masks.held | masks.foreign) & mask != 0)
        };
        let is_resident = |id, pages: u32| {
            let file = files.find(id).ok().flatten();
            let mut samples = (0..pages).step_by(1 << shape.extent_shift);
            file.is_some_and(|file| samples.all(|page| has_page(file, page) == Some(true)))
        };
        let mut foresight = *self.foresight;
        foresight.guess(trail, lead, |step| {
            let pages = step.pages.min(lead);
            if pages == 0 || is_resident(step.file, pages) {
                resident(step.file, pages);
            } else if let Some(path) = trail.path(step.place).filter(|_| step.file != FileId(0)) {
                guesses.push(step.file, path, pages);
            }
            !guesses.is_full()
        });
        *self.foresight = foresight;
    }

    pub fn summary(&self) -> Summary {
        Summary {
            mode: self.control.mode(),
            room: self.control.capacity(),
            held: self.held(),
        }
    }

    /// Allocates.
    pub fn file_rows(&self) -> Checked<Vec<FileRow>> {
        let mut pages = std::collections::BTreeMap::<u32, [u64; 2]>::new();
        for extent in self.extents.all() {
            let [held, found] = pages.entry(extent.file()).or_default();
            *held += u64::from(self.shape.weight(extent.masks().held));
            *found += u64::from(self.shape.weight(extent.masks().foreign));
        }
        let row = |(file, [held, found]): (u32, [u64; 2])| {
            Ok(FileRow {
                file: self.files.name(file)?,
                path: Some(self.path(file)?.concat()).filter(|path| !path.is_empty()),
                held,
                found,
            })
        };
        pages
            .into_iter()
            .filter(|(_, pages)| *pages != [0; 2])
            .map(row)
            .collect()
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
