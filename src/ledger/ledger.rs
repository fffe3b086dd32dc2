//! The facade: touches go in, victims come out.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use pcc_policy::{BlockNo, Config, Damaged, FileId, Policy, ProcessId, Reference, Slot};

use crate::holdings::Holdings;
use crate::itinerary::Itinerary;
use crate::itinerary::foresight::Foresight;
use crate::judging::control::{Control, Memory, Mode, Orders};
use crate::judging::estimate::Capacity;
use crate::judging::{Judge, Use};
use crate::outgoing::guesses::Guesses;
use crate::outgoing::victims::{Reach, Victims};
use crate::shape::{HEADER_BYTES, Shape};
use crate::tables::extents::{Extents, ExtentsHeader, List};
use crate::tables::files::Files;
use crate::tables::pool::{Checked, PoolHeader};
use crate::tables::trail::{Trail, TrailHeader};
use crate::words::{FileName, Mapped, Tally, Touch, Way};

/// Uses of one extent this close together are one reference.
const CORRELATED: u32 = 4;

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
    holdings: Holdings<'a>,
    itinerary: Itinerary<'a>,
    judge: Judge<'a>,
    /// The file that was used last since the ledger was opened, and how many of its extents had missed.
    newcomers: (u32, u32),
}

fn cast<T: Pod>(bytes: &mut [u8], count: usize) -> Checked<&mut [T]> {
    let bytes = bytes.get_mut(..count * size_of::<T>());
    bytes
        .and_then(|bytes| bytemuck::try_cast_slice_mut(bytes).ok())
        .ok_or(Damaged("a ledger's table is short or misaligned"))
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
            judge: Judge {
                shape,
                control: &mut header.control,
                estimate: &mut cast(estimate, 1)?[0],
            },
            itinerary: Itinerary {
                trail: Trail::new(&mut header.trail, cast(trail_index, files)?, paths),
                foresight: &mut header.foresight,
                back,
                start: places.paths,
            },
            holdings: Holdings {
                shape,
                config,
                places,
                back,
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
                policy_tables,
                policy_records,
            },
            newcomers: (0, 0),
        })
    }

    /// The policy, for its signatures or to teach it. Its references are to extents.
    pub fn policy(&mut self) -> Checked<Policy<'_>> {
        self.holdings.policy()
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn orders(&self) -> Orders {
        self.judge.control.orders()
    }

    pub fn look(&mut self, memory: Memory) -> Checked<()> {
        self.judge.control.look(memory);
        self.forget_evicted()
    }

    /// Call before `look`.
    pub fn note_mapped(&mut self, mapped: Mapped, tally: &mut Tally) {
        self.judge.control.note_mapped(mapped);
        self.judge.count_saved(0, mapped.regretted.into(), tally);
    }

    /// Whether the job has brought the page in, now or earlier.
    pub fn is_ours(&self, name: FileName, page: u32) -> Checked<bool> {
        self.holdings.is_ours(name, page)
    }

    /// What cannot be resident any more the kernel has evicted, oldest first.
    fn forget_evicted(&mut self) -> Checked<()> {
        for _ in 0..self.holdings.extents.slots() {
            match self.holdings.extents.oldest(List::Held) {
                Some(slot) if self.holdings.held() > self.judge.control.most_resident() => {
                    self.holdings.forget(slot)?
                }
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
        let capacity = self.judge.control.kernel_capacity(segment_pages);
        if touch.way == Way::Served {
            self.judge.note_served(touch, capacity, tally);
            return Ok(());
        }
        self.judge.control.note_brought(touch.disk_pages);
        if touch.way == Way::Used && touch.first == touch.end {
            self.judge.control.note_burst(touch.disk_pages);
        }
        let Some(file) = self.holdings.enter_file(touch.file)? else {
            return Ok(());
        };
        self.holdings.files.add_credit(file, touch.disk_pages)?;
        match touch.way {
            Way::Fetched => self.note_fetched(file, touch, tally)?,
            _ => self.note_used(file, touch, process, capacity, tally)?,
        }
        self.holdings.files.release(file)?;
        match self.judge.control.mode() {
            Mode::Steering => Ok(()),
            _ => self.forget_evicted(),
        }
    }

    fn note_fetched(&mut self, file: u32, touch: &Touch, tally: &mut Tally) -> Checked<()> {
        if touch.first == 0 {
            self.itinerary
                .note_fetched(&mut self.holdings.files, file)?;
        }
        let is_all_from_disk = touch.disk_pages >= touch.end - touch.first;
        let (mut claimed, mut had) = (0, 0);
        for (number, mask, pages) in self.shape.pieces(touch.first..touch.end) {
            let Some(slot) = self.holdings.enter_extent(file, number)? else {
                break;
            };
            let before = self.holdings.extents.get(slot)?;
            let mut masks = before.masks();
            if is_all_from_disk {
                masks.foreign &= !mask;
            }
            had += self.shape.weight(mask & masks.held).min(pages);
            let brought = self.holdings.claim(file, &mut masks, mask, pages)?;
            claimed += self.shape.weight(brought).min(pages);
            masks.read_ahead &= !brought;
            self.holdings.extents.set_masks(slot, masks)?;
            if before.list() != List::Held && masks.held != 0 {
                self.holdings.extents.move_to(slot, List::Waiting)?;
            }
        }
        let surprise = touch.disk_pages.saturating_sub(claimed).min(had);
        if surprise > 0 && self.holdings.files.spend_credit(file, surprise)? {
            self.judge.control.note_surprise(surprise);
            self.judge.count_saved(0, surprise.into(), tally);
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
            let brought = touch.first..touch.first.saturating_add(touch.disk_pages);
            self.holdings.doubt_foreign(file, brought)?;
            return self
                .holdings
                .enter_extent(file, touch.first >> self.shape.extent_shift)
                .map(drop);
        }
        self.itinerary
            .follow(&mut self.holdings.files, file, touch)?;
        for (number, mask, pages) in self.shape.pieces(touch.first..touch.end) {
            let Some(slot) = self.holdings.enter_extent(file, number)? else {
                break;
            };
            let before = self.holdings.extents.get(slot)?;
            let mut masks = before.masks();
            if touch.way == Way::Faulted {
                masks.held &= !mask;
                masks.foreign &= !mask;
            }
            masks.read_ahead |= self.holdings.claim(file, &mut masks, mask, pages)?;
            let missed = masks.fresh & mask;
            masks.fresh &= !mask;
            self.holdings.extents.set_masks(slot, masks)?;
            let used = Use {
                extent: number,
                mask: mask & masks.held,
                missed,
            };
            self.judge
                .compare(touch, used, self.holdings.held(), capacity, tally);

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
            let is_repeat =
                before.list() == List::Held && self.holdings.extents.age(&before) < CORRELATED;
            let class = if is_repeat {
                pcc_policy::Class::Other
            } else {
                let reference = Reference {
                    file: touch.file.id(),
                    block: BlockNo(number.into()),
                    signature: touch.signature,
                    process,
                };
                self.holdings.extents.count_reference();
                self.holdings.extents.move_to(slot, list)?;
                self.holdings.policy()?.reference(Slot(slot), &reference)?
            };
            tally.classes[class as usize] += u64::from(pages);
            self.judge.control.advance(pages, self.holdings.held());
        }
        Ok(())
    }

    /// Takes a file's pages for gone, and for nobody's: its number may go to another file.
    pub fn forget_file(&mut self, name: FileName) -> Checked<u64> {
        match self.holdings.files.find(name.id())? {
            Some(_) => self.forget_files(|other| other == name),
            None => Ok(0),
        }
    }

    /// The same for any number of files, in one pass.
    pub fn forget_files(&mut self, is_gone: impl Fn(FileName) -> bool) -> Checked<u64> {
        self.holdings.forget_files(is_gone)
    }

    /// Chooses what should leave now, and takes it for gone.
    pub fn take_victims(&mut self, victims: &mut Victims, reach: Reach) -> Checked<()> {
        let (newest_file, mut newcomers) = std::mem::take(&mut self.newcomers);
        for _ in 0..self.holdings.extents.slots() {
            // Reopening a file costs more than dropping it a little early.
            let is_early =
                reach.is_closing && newcomers > 0 && self.judge.control.is_nearly_short();
            if self.judge.control.excess() == 0 && !is_early || victims.is_full() {
                break;
            }
            // A thread that has given up all that it has just read can do no more. Victims that it only
            // forgot would pass for others' pages, and call for a probe.
            if !victims.is_empty() && self.newest_in(reach)?.is_none() {
                break;
            }
            let Some(slot) = self.next_victim()? else {
                break;
            };
            let file = self.holdings.extents.get(slot)?.file();
            newcomers = if file == newest_file {
                newcomers.saturating_sub(1)
            } else {
                0
            };
            if !(reach.has)(self.holdings.files.name(file)?) {
                self.holdings.forget(slot)?;
                return self.take_newest(victims, reach);
            }
            self.condemn(slot, victims)?;
        }
        Ok(())
    }

    /// In place of victims that are out of reach: in a loop, what was used last is wanted last.
    fn take_newest(&mut self, victims: &mut Victims, reach: Reach) -> Checked<()> {
        while self.judge.control.excess() > 0
            && !victims.is_full()
            && let Some(slot) = self.newest_in(reach)?
        {
            self.condemn(slot, victims)?;
        }
        Ok(())
    }

    /// The extent that was used last, if it is in reach.
    fn newest_in(&self, reach: Reach) -> Checked<Option<u32>> {
        let Some(slot) = self.holdings.extents.newest(List::Held) else {
            return Ok(None);
        };
        let file = self.holdings.extents.get(slot)?.file();
        Ok((reach.has)(self.holdings.files.name(file)?).then_some(slot))
    }

    /// What was fetched for nothing goes first.
    fn next_victim(&mut self) -> Checked<Option<u32>> {
        if let Some(slot) = self.holdings.extents.oldest(List::Waiting) {
            let lead = (16 * self.orders().lead) >> self.shape.extent_shift;
            if self.holdings.extents.age(&self.holdings.extents.get(slot)?) > lead.max(64) {
                return Ok(Some(slot));
            }
        }
        Ok(self.holdings.policy()?.evict()?.map(|Slot(slot)| slot))
    }

    fn condemn(&mut self, slot: u32, victims: &mut Victims) -> Checked<()> {
        let extent = self.holdings.extents.get(slot)?;
        let (file, held) = (extent.file(), extent.masks().held);
        for pages in self.shape.runs(extent.number(), held) {
            victims.push(self.holdings.files.name(file)?, self.path(file)?, pages);
        }

        self.judge.control.note_dropped(self.shape.weight(held));
        self.holdings.forget(slot)?;
        if held & extent.masks().read_ahead != 0
            && let Some(pages) = self.holdings.folio_around(file, extent.number())?
        {
            victims.push(self.holdings.files.name(file)?, self.path(file)?, pages);
        }
        Ok(())
    }

    fn path(&self, file: u32) -> Checked<[&[u8]; 2]> {
        self.itinerary.path(&self.holdings.files, file)
    }

    /// Whether the file has no path, or one that is soon to be overwritten.
    pub fn wants_path(&self, name: FileName) -> bool {
        self.itinerary.wants_path(&self.holdings.files, name)
    }

    pub fn set_path(&mut self, name: FileName, path: &[u8]) -> Checked<()> {
        self.itinerary
            .set_path(&mut self.holdings.files, name, path)
    }

    /// The file was not where its path says. It is asked for again when the file is next read.
    pub fn disown_path(&mut self, id: FileId) -> Checked<()> {
        self.itinerary.disown_path(&self.holdings.files, id)
    }

    /// Names the absent files that the job will probably read next, and tells `resident` of the others.
    pub fn take_guesses(&mut self, guesses: &mut Guesses, resident: impl FnMut(FileId, u32)) {
        let orders = self.orders();
        if orders.mode == Mode::Steering {
            self.itinerary
                .guess(&self.holdings, orders.lead, guesses, resident);
        }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            mode: self.judge.control.mode(),
            room: self.judge.control.capacity(),
            held: self.holdings.held(),
        }
    }

    /// Allocates.
    pub fn file_rows(&self) -> Checked<Vec<FileRow>> {
        let mut pages = std::collections::BTreeMap::<u32, [u64; 2]>::new();
        for extent in self.holdings.extents.all() {
            let [held, found] = pages.entry(extent.file()).or_default();
            *held += u64::from(self.shape.weight(extent.masks().held));
            *found += u64::from(self.shape.weight(extent.masks().foreign));
        }
        let row = |(file, [held, found]): (u32, [u64; 2])| {
            Ok(FileRow {
                file: self.holdings.files.name(file)?,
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
        self.holdings.validate()
    }
}
