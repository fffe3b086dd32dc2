//! The three partitions: a list for each, in the order in which blocks were placed.

use bytemuck::{Pod, Zeroable};

use super::interval::{Interval, Past};
use crate::classifier::Verdict;
use crate::hindsight::HistoryKey;
use crate::list::{Link, Links, List, node};
use crate::math::Tick;
use crate::memory::{At, Carver, Checked, ensure};
use crate::units::Class;

/// The most blocks that one eviction passes over.
const MOST_LOOKS: usize = 16;

/// The partition's place in [`Class::ALL`] plus one, or zero for an untracked slot.
const PARTITION: u8 = 3;
const SAMPLED: u8 = 4;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Record {
    links: Links,
    pub(super) key: HistoryKey,
    pub(super) last_used: Tick,
    /// The signature that used it last.
    site: u16,
    /// Between its last two uses.
    pub(super) interval: Interval,
    state: u8,
}
node!(Record);

impl Record {
    #[inline]
    pub(super) fn new(key: HistoryKey, now: Tick, interval: Interval, verdict: Verdict) -> Record {
        Record {
            links: Links::default(),
            key,
            last_used: now,
            site: verdict.site as u16,
            interval,
            state: u8::from(verdict.is_sampled) * SAMPLED,
        }
    }

    #[inline]
    pub(super) fn partition(&self) -> Option<Class> {
        Class::ALL
            .get(usize::from(self.state & PARTITION).wrapping_sub(1))
            .copied()
    }

    pub(super) fn is_sampled(&self) -> bool {
        self.state & SAMPLED != 0
    }

    pub(super) fn site(&self) -> u32 {
        self.site.into()
    }

    pub(super) fn past(&self, now: Tick) -> Past {
        Past {
            age: now.since(self.last_used),
            interval: self.interval,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    lists: [List; 3],
    /// Where a burst of evictions has got to in the looping partition.
    cursor: Link,
}

pub(super) struct Partitions<'a> {
    header: &'a mut Header,
    records: &'a mut [Record],
}

impl<'a> Partitions<'a> {
    pub const BYTES: usize = size_of::<Header>();

    #[inline]
    pub fn open(tables: &mut Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        Ok(Partitions {
            header: tables.one()?,
            records,
        })
    }

    #[inline]
    pub fn record(&self, slot: u32) -> Checked<&Record> {
        self.records.at(slot)
    }

    #[inline]
    pub fn list(&self, partition: Class) -> &List {
        &self.header.lists[partition as usize]
    }

    #[inline]
    pub fn held(&self) -> u32 {
        self.header
            .lists
            .iter()
            .fold(0, |held, list| held.wrapping_add(list.len()))
    }

    /// Makes the slot the newest of a partition.
    #[inline]
    pub fn place(&mut self, slot: u32, mut record: Record, partition: Class) -> Checked<()> {
        self.release(slot)?;
        record.state = record.state & !PARTITION | (partition as u8 + 1);
        *self.records.at_mut(slot)? = record;
        self.header.cursor = Link::NONE;
        self.header.lists[partition as usize].push_newest(self.records, slot)
    }

    /// Notes a use that leaves the block's times and partition as they are.
    #[inline]
    pub fn touch(&mut self, slot: u32, verdict: Verdict) -> Checked<()> {
        let record = self.records.at_mut(slot)?;
        record.site = verdict.site as u16;
        record.state = record.state & PARTITION | (u8::from(verdict.is_sampled) * SAMPLED);
        // That list may turn over several times in one epoch.
        if record.partition() == Some(Class::Other) {
            let record = *record;
            self.place(slot, record, Class::Other)?;
        }
        Ok(())
    }

    pub fn demote_oldest_looping(&mut self) -> Checked<()> {
        match self.list(Class::Looping).oldest() {
            Some(slot) => self.place(slot, *self.record(slot)?, Class::Other),
            None => Ok(()),
        }
    }

    /// Stops tracking the slot, and returns its record if it was tracked.
    #[inline]
    pub fn release(&mut self, slot: u32) -> Checked<Option<Record>> {
        let Some(stored) = self.records.get_mut(slot as usize) else {
            return Ok(None);
        };
        let (record, Some(partition)) = (*stored, stored.partition()) else {
            return Ok(None);
        };
        stored.state = 0;
        self.header.lists[partition as usize].unlink(self.records, slot)?;
        Ok(Some(record))
    }

    /// Looks from the newest block on for one whose interval is unknown, or at least `time`.
    pub fn newest_looping_that_waits(&mut self, time: u64) -> Checked<Option<u32>> {
        let is_looping = |&slot: &u32| {
            self.record(slot)
                .is_ok_and(|record| record.partition() == Some(Class::Looping))
        };
        let mut next = self
            .header
            .cursor
            .get()
            .filter(is_looping)
            .or(self.list(Class::Looping).newest());
        for _ in 0..MOST_LOOKS {
            let Some(slot) = next else { break };
            let record = self.records.at(slot)?;
            self.header.cursor = record.links.older;
            if record
                .interval
                .time()
                .is_none_or(|interval| interval >= time)
            {
                return Ok(Some(slot));
            }
            next = record.links.older.get();
        }
        Ok(None)
    }

    pub fn validate(&self) -> Checked<u32> {
        let mut listed = 0;
        for partition in Class::ALL {
            let belongs = |record: &Record| record.partition() == Some(partition);
            listed += self.list(partition).validate(self.records, belongs)?;
        }
        let tracked = self.records.iter().filter_map(Record::partition).count();
        ensure(tracked == listed as usize, "a tracked block is in no list")?;
        Ok(listed)
    }
}
