//! `dear`: detects each process's pattern every period, and gives it MRU, LRU or LFU.
//!
//! Choi, Noh, Min and Cho, "An Implementation Study of a Detection-Based Adaptive Block
//! Replacement Scheme", USENIX 1999. Each process has a manager (the paper's ACM) that holds the
//! blocks it used last. [`Dear::evict`] is the system's manager (SCM).
//!
//! Two things differ from the paper. The blocks' history is shared, since a job here is often
//! many short processes. LFU tells frequencies apart by powers of two, in lists instead of a heap.

mod detect;

use bytemuck::{Pod, Zeroable};

use self::detect::{Observation, Pattern, detect};
use crate::algorithm::Algorithm;
use crate::directory::Directory;
use crate::list::{Links, List, node};
use crate::math::{BlockKey, Tick};
use crate::memory::{At, Carver, Checked, ensure};
use crate::reuse_horizon::ReuseHorizon;
use crate::samples::{Sample, Samples};
use crate::sizing::Sizing;
use crate::units::{BlockNo, Class, Reference, Slot};

const FREQUENCY_LEVELS: usize = 6;
/// A process whose first references are this many consecutive blocks is sequential at once.
/// Our copy of the paper has lost its number.
const EARLY_DETECTION: u32 = 20;
const MOST_MANAGERS: usize = 32;
const MOST_OBSERVATIONS: usize = 4096;
const MOST_HISTORY: usize = 1 << 18;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Record {
    links: Links,
    last_used: Tick,
    manager: u16,
    level: u8,
    tracked: u8,
}
node!(Record);

/// A block's attributes, kept whether or not it is cached.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Past {
    key: BlockKey,
    last_used: Tick,
    frequency: u32,
}

impl Sample for Past {
    fn key(&self) -> BlockKey {
        self.key
    }

    fn time(&self) -> Tick {
        self.last_used
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Manager {
    /// Its blocks by frequency, each list in order of use.
    levels: [List; FREQUENCY_LEVELS],
    held: u32,
    pattern: u32,
    last_used: Tick,
    period_start: Tick,
    period_references: u32,
    observed: u32,
    /// The block that continues the run with which the process began, until it is broken.
    opening_next: BlockKey,
}

impl Manager {
    fn pattern(&self) -> Pattern {
        Pattern::from_code(self.pattern)
    }

    /// The ages and slots of one end of each list, lowest frequency first.
    fn ends(
        &self,
        end: fn(&List) -> Option<u32>,
        records: &[Record],
        now: Tick,
    ) -> impl Iterator<Item = (u32, u32)> {
        let with_age = move |slot| Some((now.since(records.at(slot).ok()?.last_used), slot));
        self.levels.iter().filter_map(end).filter_map(with_age)
    }

    fn victim(&self, records: &[Record], now: Tick) -> Option<u32> {
        let found = match self.pattern() {
            Pattern::Sequential | Pattern::Looping => self.ends(List::newest, records, now).min(),
            Pattern::Probabilistic => self.ends(List::oldest, records, now).next(),
            Pattern::TemporallyClustered | Pattern::Undetected => {
                self.ends(List::oldest, records, now).max()
            }
        };
        found.map(|(_, slot)| slot)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    now: Tick,
    horizon: ReuseHorizon,
}

/// How many entries each table has.
struct Shape {
    managers: usize,
    /// For each manager. If that is fewer than the period, every so many references are observed.
    observations: usize,
    history: usize,
}

impl Shape {
    fn of(sizing: &Sizing) -> Shape {
        let room = sizing.entries(40, size_of::<Observation>());
        let wanted = (sizing.params.dear_period as usize).clamp(2, MOST_OBSERVATIONS);
        let managers = Directory::capacity((room / wanted).min(MOST_MANAGERS));
        Shape {
            managers,
            observations: wanted.min(room / managers).max(2),
            history: Samples::<Past>::capacity(
                sizing.entries(45, size_of::<Past>()).min(MOST_HISTORY),
            ),
        }
    }
}

pub(crate) struct Dear<'a> {
    directory: Directory<'a>,
    header: &'a mut Header,
    managers: &'a mut [Manager],
    observations: &'a mut [Observation],
    history: Samples<'a, Past>,
    records: &'a mut [Record],
    sizing: Sizing,
}

impl<'a> Algorithm<'a> for Dear<'a> {
    type Record = Record;

    fn table_bytes(sizing: &Sizing) -> usize {
        let shape = Shape::of(sizing);
        let manager_bytes = Directory::ENTRY_BYTES
            + size_of::<Manager>()
            + shape.observations * size_of::<Observation>();
        size_of::<Header>() + shape.managers * manager_bytes + shape.history * size_of::<Past>()
    }

    fn open(sizing: &Sizing, mut tables: Carver<'a>, records: &'a mut [Record]) -> Checked<Self> {
        let shape = Shape::of(sizing);
        Ok(Dear {
            directory: Directory::open(&mut tables, shape.managers)?,
            header: tables.one()?,
            managers: tables.many(shape.managers)?,
            observations: tables.many(shape.managers * shape.observations)?,
            history: Samples::open(&mut tables, shape.history)?,
            records,
            sizing: *sizing,
        })
    }

    fn reference(&mut self, slot: Slot, reference: &Reference) -> Checked<Class> {
        self.remove(slot)?;
        let now = self.header.now.advance();
        let key = BlockKey::of(reference.file, reference.block);
        let past = self.history.take(key)?;
        let frequency = past.map_or(0, |past| past.frequency).saturating_add(1);
        self.history.insert(
            Past {
                key,
                last_used: now,
                frequency,
            },
            now,
        )?;

        let entry = self.directory.enter(reference.process.0.into(), now)?;
        let manager = self.managers.at_mut(entry.index)?;
        if entry.is_new {
            // A process that takes over a manager takes over its blocks too.
            let Manager { levels, held, .. } = *manager;
            *manager = Manager {
                levels,
                held,
                period_start: now,
                opening_next: key,
                ..Manager::default()
            };
        }
        let level = (frequency.ilog2() as usize).min(FREQUENCY_LEVELS - 1);
        *self.records.at_mut(slot.0)? = Record {
            links: Links::default(),
            last_used: now,
            manager: entry.index as u16,
            level: level as u8,
            tracked: 1,
        };
        manager.levels[level].push_newest(self.records, slot.0)?;
        manager.held = manager.held.wrapping_add(1);
        manager.last_used = now;
        self.monitor(entry.index, reference, key, past)
    }

    /// A sequential process gives first; otherwise the one with the least recently used block.
    fn evict(&mut self) -> Checked<Option<Slot>> {
        let (now, records) = (self.header.now, &*self.records);
        let holders = || self.managers.iter().filter(|manager| manager.held > 0);
        let oldest_of_each = holders()
            .filter_map(|manager| Some((manager.ends(List::oldest, records, now).max()?, manager)));
        let Some(((age, oldest), owner)) = oldest_of_each.max_by_key(|&(oldest, _)| oldest) else {
            return Ok(None);
        };
        let horizon = self.header.horizon.limit(now, self.sizing.slots);
        // MRU would keep for ever the blocks of a process that has ended, or of a loop that has.
        let is_stale = age > horizon
            && (now.since(owner.last_used) > horizon || owner.pattern() == Pattern::Looping);
        let victim = if is_stale {
            Some(oldest)
        } else {
            let sequential = holders().filter(|manager| manager.pattern() == Pattern::Sequential);
            sequential
                .min_by_key(|manager| now.since(manager.last_used))
                .unwrap_or(owner)
                .victim(records, now)
        };
        victim
            .map(|slot| self.remove(Slot(slot)).map(|()| Slot(slot)))
            .transpose()
    }

    fn remove(&mut self, slot: Slot) -> Checked<()> {
        match self.records.get_mut(slot.0 as usize) {
            Some(record) if record.tracked != 0 => {
                record.tracked = 0;
                let manager = self.managers.at_mut(record.manager.into())?;
                manager.held = manager.held.wrapping_sub(1);
                manager
                    .levels
                    .at_mut(record.level.into())?
                    .unlink(self.records, slot.0)
            }
            _ => Ok(()),
        }
    }

    fn validate(&self) -> Checked<u32> {
        let mut listed = 0;
        for (index, manager) in (0..).zip(self.managers.iter()) {
            let mut held = 0;
            for (level, list) in (0..).zip(&manager.levels) {
                let belongs = |record: &Record| {
                    record.tracked != 0 && (record.manager, record.level) == (index, level)
                };
                held += list.validate(self.records, belongs)?;
            }
            ensure(held == manager.held, "a process's count of blocks is wrong")?;
            listed += held;
        }
        let tracked = self
            .records
            .iter()
            .filter(|record| record.tracked != 0)
            .count();
        ensure(tracked == listed as usize, "a tracked block is in no list")?;
        Ok(listed)
    }

    fn partition_sizes(&self) -> [u32; 3] {
        let mut sizes = [0u32; 3];
        for manager in self.managers.iter() {
            let size = &mut sizes[manager.pattern().class() as usize];
            *size = size.saturating_add(manager.held);
        }
        sizes
    }
}

impl Dear<'_> {
    /// Observes one reference, and detects the process's pattern if its period is over.
    fn monitor(
        &mut self,
        index: u32,
        reference: &Reference,
        key: BlockKey,
        past: Option<Past>,
    ) -> Checked<Class> {
        let now = self.header.now;
        let capacity = self.observations.len() / self.managers.len();
        let manager = self.managers.at_mut(index)?;
        let observations = &mut self.observations[index as usize * capacity..][..capacity];
        let period = self.sizing.params.dear_period.max(1);
        let stride = period.div_ceil(capacity as u32);
        let position = manager.period_references;
        manager.period_references = position.saturating_add(1);

        if let Some(past) = past {
            self.header
                .horizon
                .note_reuse(now.since(past.last_used), now, self.sizing.slots);
            let is_first_in_period = now.since(past.last_used) > now.since(manager.period_start);
            if is_first_in_period
                && position.is_multiple_of(stride)
                && let Some(place) = observations.get_mut(manager.observed as usize)
            {
                *place = Observation {
                    backward_distance: manager.period_start.since(past.last_used),
                    frequency: u16::try_from(past.frequency).unwrap_or(u16::MAX),
                    forward_distance: (position / stride) as u16,
                };
                manager.observed += 1;
            }
        }

        if std::mem::take(&mut manager.opening_next) == key {
            if manager.period_references < EARLY_DETECTION.min(period) {
                manager.opening_next =
                    BlockKey::of(reference.file, BlockNo(reference.block.0.wrapping_add(1)));
            } else {
                manager.pattern = Pattern::Sequential as u32;
            }
        }
        if manager.period_references >= period {
            let observed = &mut observations[..capacity.min(manager.observed as usize)];
            let sublists = (self.sizing.params.dear_sublists as usize).clamp(2, capacity);
            manager.pattern = detect(observed, sublists) as u32;
            // The next period starts with the next reference.
            manager.period_start = Tick(now.0.wrapping_add(1));
            (manager.period_references, manager.observed) = (0, 0);
        }
        Ok(manager.pattern().class())
    }
}
