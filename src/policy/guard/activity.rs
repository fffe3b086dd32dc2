//! When each signature was last heard from, which tells the blocks of an ended job.

use bytemuck::{Pod, Zeroable};

use crate::math::Tick;
use crate::memory::{At, Carver, Checked};
use crate::reuse_horizon::{LAST_CHANCE, ReuseHorizon};
use crate::sites::Sites;
use crate::units::ProcessId;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct LastUse {
    time: Tick,
    process: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Present {
    process: u32,
    horizon: ReuseHorizon,
}

pub(super) struct Activity<'a> {
    present: &'a mut Present,
    by_site: &'a mut [LastUse],
    slots: u32,
}

impl<'a> Activity<'a> {
    pub const SITE_BYTES: usize = size_of::<LastUse>();

    pub fn bytes(sites: usize) -> usize {
        size_of::<Present>() + sites * Self::SITE_BYTES
    }

    #[inline]
    pub fn open(tables: &mut Carver<'a>, sites: usize, slots: u32) -> Checked<Self> {
        Ok(Activity {
            present: tables.one()?,
            by_site: tables.many(sites)?,
            slots,
        })
    }

    #[inline]
    pub fn note_use(&mut self, site: u32, process: ProcessId, now: Tick) -> Checked<()> {
        self.present.process = process.0;
        *self.by_site.at_mut(site)? = LastUse {
            time: now,
            process: process.0,
        };
        Ok(())
    }

    pub fn note_reuse(&mut self, time: u32, now: Tick) {
        self.present.horizon.note_reuse(time, now, self.slots);
    }

    /// Whether a block is older than every reuse seen lately, and either its loop has moved on to
    /// other data or another process has taken over. A process's own scan must last very long.
    #[inline]
    pub fn is_left_behind(&self, age: u32, site: u32, sites: &Sites, now: Tick) -> Checked<bool> {
        let horizon = self.present.horizon.limit(now, self.slots);
        if age <= horizon {
            return Ok(false);
        }
        let (last_use, site) = (self.by_site.at(site)?, sites.get(site)?);
        let pause = if site.is_mixed() {
            0
        } else {
            site.longest_pause()
        };
        let limit = horizon.max(site.overdue());
        let is_another_process = last_use.process != self.present.process;
        let is_quiet = now.since(last_use.time) > horizon.max(pause);
        // A database returns to a table after a long time, unless it has much else to read.
        let is_busy_elsewhere = is_another_process || site.seq_count > self.slots;
        let has_moved_on = match is_quiet {
            true => is_another_process,
            false => age > limit && site.has_steady_loop() && is_busy_elsewhere,
        };
        Ok(has_moved_on || age / LAST_CHANCE > limit)
    }
}
