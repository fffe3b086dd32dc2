//! When to steer, and how many pages to drop.
//!
//! The kernel evicts only when memory is full, so steering keeps a *margin* free. It goes by what is
//! measured to be free, and not by what the ledger believes: a drop that failed, or a program that
//! grew, shows at the next look. Pages that are not the job's would then never leave, so now and then
//! a *probe* lets the kernel evict some, and the refaults that follow say whether they were wanted.
//!
//! ```text
//!            the job rereads what it pushed out itself
//!  Watching ───────────────────────────────────────────▶ Steering
//!     ▲  ◀─── the kernel alone would no longer thrash ───── │
//!     ╰──────── Resting ◀─── the kernel alone does better ──╯
//! ```
//!
//! A *turn* is the time in which the job reads as much as the page cache can hold.

use bytemuck::{Pod, Zeroable};

use crate::words::Mapped;

use super::estimate::Capacity;

const MIB: u64 = 256;
/// Larger figures are damage. This keeps all sums in range.
const MAX_PAGES: u64 = 1 << 40;
const MAX_DOUBLINGS: u64 = 6;
/// One look at the memory that binds the job, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// What can be taken before the kernel evicts.
    pub free: u64,
    /// File pages that no program has mapped.
    pub cached: u64,
    /// File pages that some program has mapped: code, or data.
    pub mapped: u64,
    /// A running total of the pages that the kernel evicted and read again.
    pub refaults: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Mode {
    #[default]
    Watching = 0,
    Steering,
    Resting,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Watching => "watching",
            Self::Steering => "steering",
            Self::Resting => "resting",
        }
    }
}

/// What the job's threads are to do until they next come by. All zeroes is valid.
#[derive(Clone, Copy, Debug, Default)]
pub struct Orders {
    pub mode: Mode,
    /// Come back after this many pages from disk.
    pub step: u32,
    /// The most pages that one stream should fetch ahead.
    pub lead: u32,
    /// Nothing more fits without something leaving.
    pub is_full: bool,
    /// What the page cache can hold, in pages.
    pub capacity: u64,
    pub wants_look: bool,
    /// Less than half of the room is free.
    pub is_filling_up: bool,
    /// The kernel's own read-ahead is small enough for the margin to have room for it.
    pub trusts_read_ahead: bool,
    /// What is kept free, in pages.
    pub margin: u64,
    /// How many pages the job has used.
    pub clock: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Control {
    mode: u64,
    clock: u64,
    turn_began: u64,
    capacity: u64,
    free: u64,
    cached: u64,
    brought_since_look: u64,
    /// What may still be brought in; if negative, what must be dropped.
    spare: i64,
    extra_margin: u64,
    /// The most that the kernel has read ahead at once, and the same under steering. Both fade.
    window: u64,
    steered_window: u64,
    /// Pages that the kernel evicted and the job read again. Fades by half each turn, as `reuses` does.
    rereads: u64,
    /// The same by the ledger, which misses those that it took for resident.
    seen_rereads: u64,
    /// Pages that the job used again, after at least half of the capacity.
    reuses: u64,
    reuses_in_runs: u64,
    /// Cached pages that were not the job's when steering began.
    contested: u64,
    thrashed_at: u64,
    /// Pages saved lately. Old gains count only so far, and no loss is forgiven.
    balance: i64,
    turns_without_gain: u64,
    gained_this_turn: i64,
    defeats: u64,
    rests_until: u64,
    /// What the kernel is still to evict for the probe, and what that was at first.
    probe_left: u64,
    probe: u64,
    failed_probes: u64,
    turns_until_probe: u64,
    refaults: u64,
    refaults_at_turn: u64,
    surprises: u64,
    /// The mapped pages that are watched data, and the part of them that the kernel may take.
    watched: u64,
    offered: u64,
    /// The part that is probably in use unseen, and would take the kernel's room too.
    silent: u64,
}

impl Control {
    /// Makes any content safe to compute with.
    pub fn sanitize(&mut self) {
        for word in bytemuck::cast_slice_mut::<_, i64>(std::slice::from_mut(self)) {
            *word = (*word).clamp(-(MAX_PAGES as i64) << 12, (MAX_PAGES as i64) << 12);
        }
        let (spare, balance, gained) = (self.spare, self.balance, self.gained_this_turn);
        for word in bytemuck::cast_slice_mut::<_, i64>(std::slice::from_mut(self)) {
            *word = (*word).max(0);
        }
        (self.spare, self.balance, self.gained_this_turn) = (spare, balance, gained);
    }

    pub fn mode(&self) -> Mode {
        match self.mode {
            1 => Mode::Steering,
            2 => Mode::Resting,
            _ => Mode::Watching,
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn kernel_capacity(&self, segment_pages: u64) -> Capacity {
        let contested = if self.mode() == Mode::Steering {
            self.contested.min(self.capacity / 4)
        } else {
            0
        };
        Capacity {
            most: (self.capacity + segment_pages)
                .saturating_sub(self.silent)
                .max(contested),
            contested,
        }
    }

    fn step(&self) -> u64 {
        (self.capacity / 256).clamp(MIB / 4, 4 * MIB)
    }

    /// Room for two steps, and for what the kernel charges in advance.
    fn margin(&self) -> u64 {
        // Page faults do not wait for a drop, and the kernel reads ahead of them as it likes.
        let for_faults = match self.watched {
            0 => 0,
            _ => (self.capacity / 32).clamp(2 * MIB, 256 * MIB),
        };
        2 * self.step()
            + MIB / 2
            + for_faults
            + self.extra_margin
            + self.steered_window.min(self.capacity / 32)
    }

    fn is_tight(&self) -> bool {
        self.free < (self.capacity / 16).max(4 * MIB)
    }

    /// How many pages should leave now.
    pub fn excess(&self) -> u64 {
        match self.mode() {
            Mode::Steering if self.probe_left == 0 => (-self.spare).max(0) as u64,
            _ => 0,
        }
    }

    /// Whether the next lead would call for victims.
    pub fn is_nearly_short(&self) -> bool {
        self.mode() == Mode::Steering && self.probe_left == 0 && self.spare < 2 * self.step() as i64
    }

    /// The most pages that the kernel can be holding for the job.
    pub fn most_resident(&self) -> u64 {
        (self.cached + self.brought_since_look).min(self.capacity)
    }

    pub fn orders(&self) -> Orders {
        let unseen = (self.free / 2).max(self.capacity / 32).max(2 * MIB);
        Orders {
            mode: self.mode(),
            step: self.step() as u32,
            lead: 2 * self.step() as u32,
            is_full: self.spare < self.margin() as i64,
            is_filling_up: self.free < self.capacity / 2,
            capacity: self.capacity,
            trusts_read_ahead: (1..=self.capacity / 32).contains(&self.window),
            margin: self.margin(),
            clock: self.clock,
            wants_look: self.capacity == 0 || self.brought_since_look >= unseen,
        }
    }

    pub fn look(&mut self, memory: Memory) {
        // The rest of what is mapped is the programs' own. This also forgets a process that was killed.
        self.watched = self.watched.min(memory.mapped).min(MAX_PAGES);
        self.offered = self.offered.min(self.watched);
        self.silent = self.silent.min(self.watched);
        // The kernel takes what is offered only after a walk over all else, which ages that too. So it
        // must find much.
        let reserve = self.capacity / 3;
        let takable = self.offered.saturating_sub(reserve);
        let free = memory.free.min(MAX_PAGES) + takable;
        let cached = memory.cached.min(MAX_PAGES) + self.watched - takable;
        let has_overflowed = self.mode() == Mode::Steering
            && self.probe_left == 0
            && free < self.margin() / 4
            && self.free >= self.margin() / 4;
        if has_overflowed {
            self.extra_margin = (self.extra_margin + self.margin() / 4).min(self.capacity / 32);
        }
        (self.free, self.cached, self.capacity) = (free, cached, (free + cached).max(1));
        let refaults = memory.refaults.min(MAX_PAGES << 12);
        // The count also moves for code, and for what others read.
        let rereads = refaults
            .saturating_sub(self.refaults)
            .min(self.brought_since_look);
        if self.refaults > 0 {
            self.rereads += rereads;
        }
        self.refaults = refaults;
        self.spare = free as i64 - self.margin() as i64;
        self.brought_since_look = 0;
    }

    pub fn note_mapped(&mut self, mapped: Mapped) {
        self.watched = self.watched.saturating_sub(mapped.before) + mapped.now.min(MAX_PAGES);
        self.offered = mapped.offered.min(self.watched);
        self.silent = mapped.silent.min(self.watched);
    }

    pub fn note_brought(&mut self, pages: u32) {
        self.brought_since_look += u64::from(pages);
        self.spare -= i64::from(pages);
        if self.probe_left > 0 {
            // The kernel makes room for these.
            let evicted = (-self.spare - self.margin() as i64).max(0);
            self.probe_left = self.probe_left.saturating_sub(evicted as u64);
            self.spare += evicted;
        }
    }

    /// The kernel has read this many pages for one read, or ahead of it.
    pub fn note_burst(&mut self, pages: u32) {
        self.window = self.window.max(pages.into());
        if self.mode() == Mode::Steering {
            self.steered_window = self.steered_window.max(pages.into());
        }
    }

    pub fn note_dropped(&mut self, pages: u32) {
        self.spare += i64::from(pages);
    }

    /// Pages that the ledger had came from disk.
    pub fn note_surprise(&mut self, pages: u32) {
        self.surprises += u64::from(pages);
    }

    /// The job has used some pages again after `distance` others, and is known to have `reread` some.
    pub fn note_reuse(
        &mut self,
        pages: u64,
        distance: u64,
        reread: u64,
        is_in_run: bool,
        held: u64,
    ) {
        if distance >= self.kernel_capacity(0).most - self.kernel_capacity(0).contested {
            self.thrashed_at = self.clock;
        }
        if distance >= self.capacity / 2 {
            self.reuses += pages;
            self.reuses_in_runs += if is_in_run { pages } else { 0 };
        }
        // Not every kernel counts refaults.
        self.seen_rereads += reread;
        let rereads = self.rereads.max(self.seen_rereads).min(self.reuses);
        // Scattered reads promise little gain, and the kernel may yet make room for them.
        let is_thrashing =
            rereads.min(self.reuses_in_runs) >= self.step() * 2 || rereads >= self.capacity / 3;
        if self.mode() == Mode::Watching && self.is_tight() && is_thrashing {
            self.begin_steering(held);
        }
    }

    fn begin_steering(&mut self, held: u64) {
        self.contested = self.cached.saturating_sub(held);
        (self.mode, self.turn_began, self.thrashed_at) =
            (Mode::Steering as u64, self.clock, self.clock);
        (self.balance, self.gained_this_turn, self.turns_without_gain) = (0, 0, 0);
        (self.probe, self.probe_left, self.turns_until_probe) = (0, 0, 0);
    }

    pub fn note_saved(&mut self, pages: i64) {
        self.gained_this_turn += pages;
        self.balance = (self.balance + pages).min(self.capacity as i64 / 4);
        if self.mode() == Mode::Steering
            && self.balance < -((self.capacity / 8 + self.margin()) as i64)
        {
            self.stand_aside();
        }
    }

    fn stand_aside(&mut self) {
        self.defeats = (self.defeats + 1).min(MAX_DOUBLINGS);
        self.rests_until = self.clock + (self.capacity << self.defeats);
        self.mode = Mode::Resting as u64;
    }

    /// The job has used some pages, and the ledger has `held` in all.
    #[inline]
    pub fn advance(&mut self, pages: u32, held: u64) {
        self.clock += u64::from(pages);
        if self.clock.saturating_sub(self.turn_began) >= self.capacity.max(4 * MIB) {
            self.end_turn(held);
        }
    }

    #[cold]
    fn end_turn(&mut self, held: u64) {
        self.turn_began = self.clock;
        for count in [
            &mut self.reuses,
            &mut self.reuses_in_runs,
            &mut self.rereads,
            &mut self.seen_rereads,
        ] {
            *count /= 2;
        }
        self.extra_margin -= self.extra_margin / 4;
        self.window -= self.window / 16;
        self.steered_window /= 2;
        let gained = std::mem::take(&mut self.gained_this_turn);
        let refaults = self.refaults.saturating_sub(self.refaults_at_turn);
        let harm = refaults.max(std::mem::take(&mut self.surprises));
        self.refaults_at_turn = self.refaults;
        match self.mode() {
            Mode::Resting if self.clock >= self.rests_until => self.mode = Mode::Watching as u64,
            Mode::Watching | Mode::Resting => {}
            Mode::Steering if self.clock.saturating_sub(self.thrashed_at) > 8 * self.capacity => {
                self.mode = Mode::Watching as u64;
            }
            Mode::Steering => {
                self.turns_without_gain = if gained > 0 {
                    0
                } else {
                    self.turns_without_gain + 1
                };
                if gained > self.capacity as i64 / 8 {
                    self.defeats = 0;
                }
                self.plan_probe(self.cached.saturating_sub(held), harm);
                if self.turns_without_gain >= 32 {
                    self.stand_aside();
                }
            }
        }
    }

    /// Doubles a probe that did no harm. After one that did, the next is smaller and comes later.
    fn plan_probe(&mut self, others: u64, harm: u64) {
        let last = std::mem::take(&mut self.probe);
        if last > 0 && harm > last / 2 {
            self.failed_probes = (self.failed_probes + 1).min(MAX_DOUBLINGS);
            self.turns_until_probe = 1 << self.failed_probes;
        } else if last > 0 {
            self.failed_probes = self.failed_probes.saturating_sub(1);
        }
        self.turns_until_probe = self.turns_until_probe.saturating_sub(1);
        // While pages are only offered, the kernel evicts anyway.
        if self.turns_until_probe == 0
            && self.offered == 0
            && others > (self.capacity / 64).max(self.margin())
        {
            self.probe = others >> (1 + self.failed_probes.min(MAX_DOUBLINGS));
        }
        self.probe_left = self.probe;
    }
}
