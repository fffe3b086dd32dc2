//! A job's part in the cache: the blocks that it may be charged for, and its ledger.
//!
//! A ledger starts small, enough to tell how the job reads. Once the job has read much from disk, it is
//! replaced by one that covers the job's memory.

use std::ops::Range;
use std::time::Duration;

use pcc_ledger::{Ledger, Shape};
use pcc_policy::{Damaged, Learned, Signature};
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::memory::Allowance;

use crate::operations::evict::give_back;
use crate::shared_memory::layout::Sizing;
use crate::shared_memory::lock::Held;
use crate::shared_memory::mapping::Segment;
use crate::shared_memory::sizing::{block_budget, ledger_shape};
use crate::tables::blocks::policy;
use crate::tables::blocks::slots::Slots;
use crate::tables::jobs::{JobEntry, Jobs};
use crate::tables::processes::Processes;

/// A first ledger covers no more memory than this.
const FIRST_COVERS: u64 = 128 << 20;
/// After so long, others may have brought in what the ledger takes for the job's.
const LONGEST_PAUSE: i64 = 600_000 * MILLISECOND;
/// A job that has paused this long gives its ledger's space to one that needs it.
const SHORT_PAUSE: i64 = 2_000 * MILLISECOND;

fn in_file(segment: &Segment, area: Range<u64>) -> Range<u64> {
    let start = segment.geometry().segment_bytes();
    start + area.start..start + area.end
}

fn remove_ledger(segment: &Segment, entry: &JobEntry) {
    if let Some(area) = entry.area(&segment.geometry().config) {
        entry.clear_ledger();
        segment.punch_ledger(&in_file(segment, area));
    }
}

fn enter<'a>(held: &Held<'a>, job: Allowance) -> &'a JobEntry {
    let (segment, now) = (held.segment(), Tick::now().0);
    let jobs = Jobs::of(segment);
    if let Some(entry) = jobs
        .find(job)
        .filter(|entry| now.saturating_sub(entry.last_used()) > LONGEST_PAUSE)
    {
        entry.distrust_ledger();
    }
    jobs.enter(job, now, |evicted| remove_ledger(segment, evicted))
}

/// The blocks that a job may be charged for, with no size set. Each process that uses a page has 8
/// bytes of page table for it, and those come out of the same budget.
fn most_blocks(segment: &Segment, job: Allowance) -> u64 {
    let bytes = block_budget(job.bytes, &segment.geometry().config) / 40 * 39;
    let others = u64::from(Processes::of(segment).members().saturating_sub(1));
    bytes * 512 / (512 + others) / segment.block_size() as u64
}

/// Processes come and go, so a sixty-fourth too much is let stand. Needs no lock.
pub(crate) fn overdraft(segment: &Segment, job: Allowance) -> u32 {
    let charged = Jobs::of(segment).find(job).map_or(0, JobEntry::charged);
    let (charged, most) = (
        charged.min(Slots::of(segment).backed().into()),
        most_blocks(segment, job),
    );
    match segment.geometry().sizing {
        Sizing::Automatic if charged > most + most / 64 => (charged - most) as u32,
        _ => 0,
    }
}

/// How many more blocks may get memory at the job's expense. Needs no lock.
pub(crate) fn room_for(segment: &Segment, job: Allowance) -> u32 {
    let (geometry, backed) = (segment.geometry(), Slots::of(segment).backed());
    let room = geometry.config.slots.saturating_sub(backed);
    match geometry.sizing {
        Sizing::Chosen => room,
        Sizing::NoBlocks => 0,
        Sizing::Automatic => {
            let most = most_blocks(segment, job);
            let charged = Jobs::of(segment).find(job).map_or(0, JobEntry::charged);
            most.saturating_sub(charged.min(backed.into()))
                .min(room.into()) as u32
        }
    }
}

/// Which job's blocks were given back is not known, so a job's count falls only with the segment's.
pub(crate) fn charge(held: &mut Held, job: Allowance, blocks: u32) {
    let (entry, backed) = (enter(held, job), Slots::of(held.segment()).backed());
    entry.set_charged(
        entry
            .charged()
            .saturating_add(blocks.into())
            .min(backed.into()),
    );
}

pub(crate) fn discharge(held: &mut Held, job: Allowance, wanted: u32) {
    if let Some(entry) = Jobs::of(held.segment())
        .find(job)
        .filter(|entry| entry.charged() > 0)
    {
        let wanted = entry.charged().min(wanted.into());
        give_back(held, wanted as u32);
        entry.set_charged(entry.charged() - wanted);
    }
}

/// The first gap between the other ledgers that is long enough.
fn find_gap(others: impl Iterator<Item = Range<u64>> + Clone, length: u64) -> Option<u64> {
    let is_free = |&start: &u64| {
        others
            .clone()
            .all(|other| other.end <= start || start + length <= other.start)
    };
    others
        .clone()
        .map(|other| other.end)
        .chain([0])
        .filter(is_free)
        .min()
}

/// Gives the job a new ledger for `covered` bytes of memory, as fine as the space allows.
fn allot(segment: &Segment, entry: &JobEntry, covered: u64) -> Option<()> {
    let (geometry, jobs) = (segment.geometry(), Jobs::of(segment));
    let (policy, now) = (&geometry.config, entry.last_used());
    let wanted = ledger_shape(covered, geometry.ledger_space, policy)?.bytes(policy) as u64;
    remove_ledger(segment, entry);
    let areas = || jobs.all().filter_map(|other| other.area(policy));
    let space = || {
        geometry
            .ledger_space
            .saturating_sub(areas().map(|area| area.end - area.start).sum())
    };
    for other in jobs.all() {
        let pause = now.saturating_sub(other.last_used());
        if pause > LONGEST_PAUSE || pause > SHORT_PAUSE && space() < wanted {
            remove_ledger(segment, other);
        }
    }
    let shape = ledger_shape(covered, space(), policy)?;
    entry.set_ledger(find_gap(areas(), shape.bytes(policy) as u64)?, shape);
    Some(())
}

fn covers(shape: Shape, bytes: u64) -> bool {
    u64::from(shape.slots + 1) << (shape.extent_shift + 12) >= bytes.saturating_mul(2)
}

/// Sees to it that the job has the ledger that it needs after reading `disk_bytes` more. Says whether
/// that covers its memory.
pub(crate) fn prepare(held: &mut Held, job: Allowance, disk_bytes: u64) -> Option<bool> {
    let (segment, entry) = (held.segment(), enter(held, job));
    let is_due = entry.add_disk_bytes(disk_bytes) >= job.bytes / 16;
    let wanted = if is_due {
        job.bytes
    } else {
        job.bytes.min(FIRST_COVERS)
    };
    if entry.shape().is_none_or(|shape| !covers(shape, wanted)) {
        allot(segment, entry, wanted)?;
    }
    let is_full = covers(entry.shape()?, job.bytes);
    let status = &segment.header().status;
    if is_full && status.has_full_ledger.get() == 0 {
        status.has_full_ledger.set(1);
    }
    Some(is_full)
}

/// Counts and periods in units of `from` bytes, converted to units of `to` bytes.
pub fn rescaled(learned: &Learned, from: u64, to: u64) -> Learned {
    let scale = |count: u64| count.saturating_mul(from).div_ceil(to.max(1));
    Learned {
        seq_count: scale(learned.seq_count),
        loop_count: scale(learned.loop_count),
        period: scale(learned.period),
    }
}

/// Teaches a job's new ledger what the segment's policy knows. The two are not lent at once, so the
/// signatures go over in batches.
fn pass_profile_on(held: &mut Held, job: Allowance) -> Option<()> {
    const BATCH: usize = 64;
    const MAX_BATCHES: usize = 64;
    let block_size = held.segment().block_size() as u64;
    for first in (0..MAX_BATCHES * BATCH).step_by(BATCH) {
        let (mut batch, mut seen) = ([None::<(Signature, Learned)>; BATCH], 0usize);
        policy::open(held).ok()?.signatures(&mut |info| {
            if let Some(place) = batch.get_mut(seen.wrapping_sub(first)) {
                *place = Some((info.signature, info.learned));
            }
            seen += 1;
        });
        let teach = |ledger: &mut Ledger| {
            let extent = ledger.shape().extent_bytes();
            let mut policy = ledger.policy()?;
            batch.iter().flatten().try_for_each(|(signature, learned)| {
                policy.teach(*signature, &rescaled(learned, block_size, extent))
            })
        };
        open(held, job, teach)?.ok()?;
        if seen <= first + BATCH {
            break;
        }
    }
    Some(())
}

/// Runs a step on the job's ledger, if it has one. Damage is mended by emptying it.
pub(crate) fn with_ledger<T>(
    held: &mut Held,
    job: Allowance,
    step: impl FnOnce(&mut Ledger) -> Result<T, Damaged>,
) -> Option<Result<T, Damaged>> {
    let status = &held.segment().header().status;
    if status.has_profile.get() != 0
        && !Jobs::of(held.segment())
            .find(job)?
            .is_ledger_sound(status.wipes_done.get())
    {
        pass_profile_on(held, job);
    }
    open(held, job, step)
}

fn open<T>(
    held: &mut Held,
    job: Allowance,
    step: impl FnOnce(&mut Ledger) -> Result<T, Damaged>,
) -> Option<Result<T, Damaged>> {
    let segment = held.segment();
    let (entry, policy) = (Jobs::of(segment).find(job)?, &segment.geometry().config);
    let (shape, area) = (entry.shape()?, in_file(segment, entry.area(policy)?));
    let wipes = segment.header().status.wipes_done.get();
    let fixed_bytes = (!entry.is_ledger_sound(wipes)).then(|| shape.fixed_bytes(policy));
    let result = held.with_ledger_memory(&area, fixed_bytes, |bytes, back| {
        step(&mut Ledger::open(shape, policy, bytes, back)?)
    })?;
    match result {
        Ok(_) => entry.trust_ledger(wipes),
        Err(_) => entry.distrust_ledger(),
    }
    Some(result)
}

/// A job that has a ledger.
#[derive(Clone, Copy, Debug)]
pub struct JobRow {
    pub allowance: Allowance,
    pub idle: Duration,
    /// Its ledger covers all its memory, and is not just a sample of how it reads.
    pub is_covered: bool,
}

/// Runs a step on each ledger that a job would go on with, the latest first. Damage is left as it is.
pub(crate) fn visit_all<T>(
    held: &mut Held,
    mut step: impl FnMut(JobRow, &mut Ledger) -> Result<T, Damaged>,
) -> Result<Vec<T>, Damaged> {
    let (segment, now) = (held.segment(), Tick::now().0);
    let (policy, wipes) = (
        &segment.geometry().config,
        &segment.header().status.wipes_done,
    );
    let pause = |entry: &JobEntry| now.saturating_sub(entry.last_used()).max(0);
    let mut entries: Vec<_> = Jobs::of(segment)
        .all()
        .filter(|entry| entry.is_ledger_sound(wipes.get()) && pause(entry) <= LONGEST_PAUSE)
        .collect();
    entries.sort_by_key(|entry| pause(entry));
    let visit = |entry: &JobEntry| {
        let (shape, area) = (entry.shape()?, in_file(segment, entry.area(policy)?));
        let row = JobRow {
            allowance: entry.allowance(),
            idle: Duration::from_nanos(pause(entry) as u64),
            is_covered: covers(shape, entry.allowance().bytes),
        };
        held.visit_ledger_memory(&area, |bytes, back| {
            step(row, &mut Ledger::open(shape, policy, bytes, back)?)
        })
    };
    entries.into_iter().filter_map(visit).collect()
}

/// Whether any of the segment's memory was taken at this job's expense.
pub(crate) fn is_charged(segment: &Segment, job: Allowance) -> bool {
    let charged = Jobs::of(segment).find(job).map_or(0, JobEntry::charged);
    charged > 0 && Slots::of(segment).backed() > 0
}

pub(crate) fn remove_all(held: &mut Held) {
    let segment = held.segment();
    Jobs::of(segment)
        .all()
        .for_each(|entry| remove_ledger(segment, entry));
}
