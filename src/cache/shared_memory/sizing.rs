//! How much pcc may pin when no size is set. The kernel cannot reclaim any of it.

use pcc_ledger::Shape;
use pcc_policy::{Config, Kind};
use pcc_settings::{DEFAULT_BLOCK_SIZE, MAX_SIZE, MIN_SIZE, Settings, Size};
use pcc_system::calls::Fd;
use pcc_system::locks::lock_command;
use pcc_system::memory::Allowance;
use pcc_system::placement;
use rustix::fs::OFlags;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::shared_memory::layout::{Geometry, PAGE, Sizing};

pub(crate) const MOST_PINNED: u64 = 2 << 30;
const SEATS: u32 = 16;

/// For the blocks and the ledger of one job together.
pub(super) fn budget(allowed: u64) -> u64 {
    (allowed / 32).clamp(2 << 20, MOST_PINNED)
}

/// The ledger of a job with this much memory, within `space` bytes.
pub(crate) fn ledger_shape(allowed: u64, space: u64, policy: &Config) -> Option<Shape> {
    Shape::fitting(
        allowed / PAGE as u64,
        space.min(budget(allowed) / 2),
        policy,
    )
}

/// What a job with this much memory may be charged for blocks and their bookkeeping.
pub(crate) fn block_budget(allowed: u64, policy: &Config) -> u64 {
    let ledger = ledger_shape(allowed, u64::MAX, policy).map_or(0, |shape| shape.bytes(policy));
    budget(allowed) - ledger as u64
}

/// `space` is what the folder, or the other private segments, leave for blocks and ledgers together.
pub(super) fn geometry(settings: &Settings, allowed: u64, space: u64) -> Option<Geometry> {
    let block_size = settings.block_size.unwrap_or(DEFAULT_BLOCK_SIZE);
    let (kind, params) = (
        settings.policy.unwrap_or(Kind::Pcc),
        settings.params.unwrap_or_default(),
    );
    let sized = |size, sizing, block_size| Geometry::sized(size, sizing, block_size, kind, params);
    let no_blocks = || sized(MIN_SIZE, Sizing::NoBlocks, DEFAULT_BLOCK_SIZE);
    let geometry = match settings.size {
        Some(Size::Bytes(0)) => no_blocks(),
        Some(size) => sized(
            size.bytes(|| allowed).min(MAX_SIZE),
            Sizing::Chosen,
            block_size,
        ),
        None => {
            let size = block_budget(allowed, &no_blocks()?.config).min(space / 2);
            sized(size, Sizing::Automatic, block_size).or_else(no_blocks)
        }
    };
    geometry.map(|geometry| Geometry {
        ledger_space: space / 2,
        ..geometry
    })
}

/// A private segment's part of its job's budget: half for the first living process, a quarter for the
/// second, and so on. They share no file of ours, so a seat is a lock on a byte of `/dev/zero`. A
/// mapping keeps it until the process ends or calls `exec`.
pub(super) fn private_share(job: Allowance) -> u64 {
    let claim = || {
        let zero = Fd::open(c"/dev/zero", OFlags::RDWR).ok()?;
        let first = (job.id >> 8) as i64 * i64::from(SEATS);
        let is_taken_now = |&seat: &u32| {
            lock_command(&zero, libc::F_OFD_SETLK, first + i64::from(seat), 1).is_ok()
        };
        let seat = (0..SEATS).find(is_taken_now)?;
        // SAFETY: a new mapping, which nothing ever touches.
        unsafe {
            let page = mm::mmap(
                placement::hint(PAGE),
                PAGE,
                ProtFlags::empty(),
                MapFlags::PRIVATE,
                &zero,
                0,
            )
            .ok()?;
            mm::madvise(page, PAGE, Advice::LinuxDontFork).ok()?;
        }
        Some(seat)
    };
    claim().map_or(0, |seat| budget(job.bytes) >> (seat + 1))
}
