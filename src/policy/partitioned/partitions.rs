//! UBM's replacement and allocation (Kim et al., sections 3.2 to 3.4).
//!
//! A sequential block gains nothing, and goes first, newest first. A looping block gains one hit
//! per period. The other partition is an LRU list whose gain is measured. Whichever of the
//! last two gains less gives up a block.
//!
//! Before all that, a stale block goes: see [`Partitions::is_stale`].

use bytemuck::{Pod, Zeroable};

use super::ghosts::Ghosts;
use super::queues::{Outlook, Queue, Queues};
use super::record::{IN_OTHER, Record, SAMPLED, TRACKED};
use crate::list::{Links, List};
use crate::math::{BlockKey, Tick, mix, scale};
use crate::memory::{At, Carver, Checked, Damaged, ensure};
use crate::reuse_horizon::{LAST_CHANCE, ReuseHorizon};
use crate::sizing::Sizing;
use crate::units::{ProcessId, Slot};

/// Where a detector wants a block.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// The queue of its signature or sequence.
    pub queue: u32,
    /// It goes to the other partition instead.
    pub in_other: bool,
    pub signature: u32,
    pub sampled: bool,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    other: List,
    now: Tick,
    process: u32,
    /// The slot whose queue is checked next for stale blocks.
    suspect: u32,
    horizon: ReuseHorizon,
}

pub(crate) struct Partitions<'a> {
    header: &'a mut Header,
    queues: Queues<'a>,
    ghosts: Ghosts<'a>,
    records: &'a mut [Record],
    slots: u32,
    /// Stale blocks go first, which is not in the papers.
    ages: bool,
}

impl<'a> Partitions<'a> {
    pub const QUEUE_BYTES: usize = size_of::<Queue>();

    pub fn bytes(sizing: &Sizing, queues: usize) -> usize {
        size_of::<Header>() + Queues::bytes(queues) + Ghosts::bytes(sizing)
    }

    #[inline]
    pub fn open(
        sizing: &Sizing,
        tables: &mut Carver<'a>,
        records: &'a mut [Record],
        queues: usize,
        ages: bool,
    ) -> Checked<Self> {
        Ok(Partitions {
            header: tables.one()?,
            queues: Queues::open(tables, queues)?,
            ghosts: Ghosts::open(sizing, tables)?,
            records,
            slots: sizing.slots,
            ages,
        })
    }

    pub fn now(&self) -> Tick {
        self.header.now
    }

    /// Starts a reference, and returns the slot's record as the reference found it.
    #[inline]
    pub fn begin(&mut self, slot: Slot, process: ProcessId) -> Checked<Record> {
        self.header.now.advance();
        self.header.process = process.0;
        self.ghosts.tick();
        self.records.at(slot.0).copied()
    }

    /// Ends a reference: the block becomes the newest of its list.
    #[inline]
    pub fn place(&mut self, slot: Slot, key: BlockKey, to: Placement) -> Checked<()> {
        let was_in_other = self
            .release(slot)?
            .is_some_and(|record| record.is_in_other());
        let flag = |is_set: bool, flag: u16| if is_set { flag } else { 0 };
        *self.records.at_mut(slot.0)? = Record {
            links: Links::default(),
            key,
            last_used: self.header.now,
            queue: to.queue as u16,
            state: TRACKED
                | flag(to.in_other, IN_OTHER)
                | flag(to.sampled, SAMPLED)
                | to.signature as u16,
        };
        self.queues
            .note_use(to.queue, self.header.now, self.header.process)?;
        if !to.in_other {
            return self.queues.push(to.queue, self.records, slot.0);
        }
        if !was_in_other {
            self.ghosts.note_miss(key)?;
        }
        self.header.other.push_newest(self.records, slot.0)
    }

    pub(super) fn set_outlook(&mut self, queue: u32, outlook: Outlook) -> Checked<()> {
        self.queues.set_outlook(queue, outlook)
    }

    /// A detector saw a block come back after `time` references.
    pub(super) fn note_reuse(&mut self, time: u32) {
        self.header
            .horizon
            .note_reuse(time, self.header.now, self.slots);
    }

    /// Stops tracking the slot, and returns its record if it was tracked.
    #[inline]
    pub fn release(&mut self, slot: Slot) -> Checked<Option<Record>> {
        let Some(stored) = self
            .records
            .get_mut(slot.0 as usize)
            .filter(|record| record.is_tracked())
        else {
            return Ok(None);
        };
        let record = *stored;
        stored.state = 0;
        if record.is_in_other() {
            self.header.other.unlink(self.records, slot.0)?;
        } else {
            self.queues
                .unlink(record.queue.into(), self.records, slot.0)?;
        }
        Ok(Some(record))
    }

    pub fn evict(&mut self) -> Checked<Option<(Slot, Record)>> {
        let stale = if self.ages { self.find_stale()? } else { None };
        let victim = match stale {
            Some(stale) => Some(stale),
            None => self.find_least_gainful()?,
        };
        let Some(slot) = victim.map(Slot) else {
            return Ok(None);
        };
        let record = self
            .release(slot)?
            .ok_or(Damaged("a listed block is not tracked"))?;
        if record.is_in_other() {
            self.ghosts.note_departure(record.key)?;
        }
        Ok(Some((slot, record)))
    }

    fn find_least_gainful(&self) -> Checked<Option<u32>> {
        let other = &self.header.other;
        let Some(queue) = self.queues.least_gainful()? else {
            return Ok(other.oldest());
        };
        let period = queue.outlook.period;
        let other_gains_less = period != 0
            && other.len() > 0
            && self.ghosts.marginal_gain(other.len()) * (period as f32) < 1.0;
        Ok(if other_gains_less {
            other.oldest()
        } else {
            queue.blocks.newest()
        })
    }

    /// Checks the oldest block in the list of one slot, and stays with a list while that pays.
    /// The slot is random, so a list is checked in proportion to the memory that it holds.
    fn find_stale(&mut self) -> Checked<Option<u32>> {
        let suspect = self
            .records
            .get(self.header.suspect as usize)
            .filter(|record| record.is_tracked());
        if let Some(suspect) = suspect {
            let list = match suspect.is_in_other() {
                true => &self.header.other,
                false => &self.queues.get(suspect.queue.into())?.blocks,
            };
            if let Some(oldest) = list.oldest()
                && self.is_stale(self.records.at(oldest)?)?
            {
                self.header.suspect = list.newest().unwrap_or(oldest);
                return Ok(Some(oldest));
            }
        }
        let random = mix(u64::from(self.header.now.0) << 32 | u64::from(self.header.suspect));
        // Mostly the next slot: in a large cache, a jump is a miss in the processor's.
        self.header.suspect = match random >> 20 & 15 {
            0 => scale((random >> 32) as u32, self.records.len()),
            _ => self.header.suspect.wrapping_add(1),
        };
        Ok(None)
    }

    /// Whether a block has been left behind: it is older than its own loop and than every reuse
    /// seen lately. Either its signature has moved on to other data, or its process has gone quiet.
    /// A process's own scan does not make its loops stale, unless it lasts very long.
    fn is_stale(&self, record: &Record) -> Checked<bool> {
        let queue = self.queues.get(record.queue.into())?;
        let age = self.header.now.since(record.last_used);
        let (outlook, horizon) = (queue.outlook, self.horizon());
        let limit = horizon.max(outlook.overdue);
        if self.header.now.since(queue.last_used) <= horizon.max(outlook.longest_pause) {
            return Ok(age > limit && (outlook.overdue != 0 || age / LAST_CHANCE > limit));
        }
        Ok(queue.last_process != self.header.process || age / LAST_CHANCE > limit)
    }

    fn horizon(&self) -> u32 {
        self.header.horizon.limit(self.header.now, self.slots)
    }

    pub fn sizes(&self) -> [u32; 3] {
        let [sequential, looping] = self.queues.sizes();
        [sequential, looping, self.header.other.len()]
    }

    pub fn validate(&self) -> Checked<u32> {
        let other = self
            .header
            .other
            .validate(self.records, Record::is_in_other)?;
        let listed = self.queues.validate(self.records)? + u64::from(other);
        let tracked = self
            .records
            .iter()
            .filter(|record| record.is_tracked())
            .count();
        ensure(listed == tracked as u64, "a tracked block is in no list")?;
        Ok(tracked as u32)
    }
}
