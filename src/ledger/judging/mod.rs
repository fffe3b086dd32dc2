//! Whether to steer and how hard, by holding the job's misses against those of the kernel alone.

pub(crate) mod control;
pub(crate) mod estimate;

use control::{Control, Mode};
use estimate::{Capacity, Estimate};

use crate::shape::Shape;
use crate::words::{Tally, Touch};

/// A use of fewer pages is scattered, unless it is at the start of a file.
const RUN: u32 = 8;

/// The job's use of its own pages in one extent.
#[derive(Clone, Copy)]
pub(crate) struct Use {
    pub extent: u32,
    pub mask: u16,
    pub missed: u16,
}

pub(crate) struct Judge<'a> {
    pub shape: Shape,
    pub control: &'a mut Control,
    pub estimate: &'a mut Estimate,
}

impl Judge<'_> {
    pub fn note_served(&mut self, touch: &Touch, capacity: Capacity, tally: &mut Tally) {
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
    pub fn compare(
        &mut self,
        touch: &Touch,
        Use {
            extent,
            mask,
            missed,
        }: Use,
        held: u64,
        capacity: Capacity,
        tally: &mut Tally,
    ) {
        let Some(key) = self.shape.sampled(touch.file, extent).filter(|_| mask != 0) else {
            return;
        };
        let verdict = self.estimate.observe(self.shape, key, mask, capacity);
        if verdict.reused != 0 {
            self.control.note_reuse(
                self.scaled(verdict.reused),
                verdict.distance,
                self.scaled(verdict.missed_again & missed),
                touch.first == 0 || touch.end - touch.first >= RUN,
                held,
            );
        }
        self.count_saved(
            self.scaled(verdict.missed & !missed),
            self.scaled(missed & !verdict.missed),
            tally,
        );
    }

    /// While pcc does not steer, the job reads what it would without pcc.
    pub fn count_saved(&mut self, gained: u64, lost: u64, tally: &mut Tally) {
        if self.control.mode() == Mode::Steering {
            tally.gained += gained;
            tally.lost += lost;
            self.control.note_saved(gained as i64 - lost as i64);
        }
    }
}
