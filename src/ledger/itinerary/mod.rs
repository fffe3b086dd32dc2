//! Where the job's files are, in which order it reads them, and which it will read next.

pub(crate) mod foresight;

use foresight::Foresight;
use pcc_policy::FileId;

use crate::holdings::Holdings;
use crate::outgoing::guesses::Guesses;
use crate::shape::bytes_of;
use crate::tables::files::Files;
use crate::tables::pool::{Back, Checked};
use crate::tables::trail::{Step, Trail};
use crate::words::{FileName, Touch};

pub(crate) struct Itinerary<'a> {
    pub trail: Trail<'a>,
    pub foresight: &'a mut Foresight,
    pub back: Back<'a>,
    /// Where the trail's bytes begin in the ledger.
    pub start: usize,
}

impl Itinerary<'_> {
    /// Empty if it is not known.
    pub fn path(&self, files: &Files, file: u32) -> Checked<[&[u8]; 2]> {
        Ok(self
            .step_of(files, file)?
            .and_then(|step| self.trail.path(step.place))
            .unwrap_or_default())
    }

    /// A file that was fetched on a guess may never be opened, and must be found again to be dropped.
    pub fn note_fetched(&self, files: &mut Files, file: u32) -> Checked<()> {
        if self.step_of(files, file)?.is_none()
            && let Some(step) = self.foresight.guessed(&self.trail, files.name(file)?.id())
        {
            files.set_step(file, step.place)?;
        }
        Ok(())
    }

    fn step_of(&self, files: &Files, file: u32) -> Checked<Option<Step>> {
        let id = files.name(file)?.id();
        Ok(self
            .trail
            .step(files.step(file)?)
            .filter(|step| step.file == id))
    }

    pub fn follow(&mut self, files: &mut Files, file: u32, touch: &Touch) -> Checked<()> {
        if !files.note_read(file, touch.first..touch.end)? {
            return Ok(());
        }
        let mut step = self.step_of(files, file)?;
        if touch.first == 0 {
            step = self
                .foresight
                .arrive(&self.trail, touch.signature, touch.file.id(), step);
        }
        if let Some(Step { place, .. }) = step {
            files.set_step(file, place)?;
            self.trail.set_pages(place, touch.end);
            self.foresight.advance(place, touch.end - touch.first);
        }
        Ok(())
    }

    pub fn wants_path(&self, files: &Files, name: FileName) -> bool {
        let lasts = |file| matches!(self.step_of(files, file), Ok(Some(step)) if self.trail.lasts(step.place));
        matches!(files.find(name.id()), Ok(Some(file)) if !lasts(file))
    }

    pub fn set_path(&mut self, files: &mut Files, name: FileName, path: &[u8]) -> Checked<()> {
        let (back, start) = (self.back, self.start);
        if let Some(file) = files.find(name.id())?
            && let Some(place) = self
                .trail
                .append(name.id(), path, |bytes| back(bytes_of(start, 1, &bytes)))
        {
            self.trail.set_pages(place, files.read_until(file)?);
            files.set_step(file, place)?;
        }
        Ok(())
    }

    pub fn disown_path(&mut self, files: &Files, id: FileId) -> Checked<()> {
        let own = files
            .find(id)?
            .map(|file| self.step_of(files, file))
            .transpose()?;
        for step in [own.flatten(), self.trail.find(id)].into_iter().flatten() {
            self.trail.disown(step.place);
        }
        Ok(())
    }

    pub fn guess(
        &mut self,
        holdings: &Holdings,
        lead: u32,
        guesses: &mut Guesses,
        mut resident: impl FnMut(FileId, u32),
    ) {
        let trail = &self.trail;
        self.foresight.guess(trail, lead, |step| {
            let pages = step.pages.min(lead);
            if pages == 0 || holdings.has_start(step.file, pages) {
                resident(step.file, pages);
            } else if let Some(path) = trail.path(step.place).filter(|_| step.file != FileId(0)) {
                guesses.push(step.file, path, pages);
            }
            !guesses.is_full()
        });
    }
}
