//! Which tier a read goes to.
//!
//! | size | the segment takes |
//! |---|---|
//! | not set | cold files that fit whole into its free slots; under thrash, nothing |
//! | chosen | everything until it is full; then, under thrash, a share in proportion to its size |
//! | either, and the page cache unused | everything |
//!
//! Outside thrash a full segment replaces nothing: the kernel alone would have kept that block.

use std::ops::Range;

use pcc_cache::{Cache, FileHandle, Sizing};
use pcc_ledger::{Mode, Orders};
use pcc_system::PAGE;
use pcc_system::clock::Tick;
use pcc_system::hash::{mix, spread};

use super::call::Role;
use super::memory;
use super::segment::source;
use crate::files::descriptor::{Admission, Descriptor};
use crate::runtime::process::Host;
use crate::runtime::symbols::is_single_threaded;

/// With less than this beside a chosen size, the page cache is not worth using.
const MIN_SECOND_TIER: u64 = (4 << 20) / PAGE as u64;
/// This much of a file's start tells whether it is cold.
const ASKED_BYTES: u64 = 1 << 20;
/// A smaller file is read from the page cache in less time than asking about it takes.
const SMALL_FILE: u64 = 256 << 10;
/// After this many small files in a row that were resident, only one in so many is asked about.
const WARM_STREAK: u32 = 32;

pub enum Tier {
    Segment(Role),
    Kernel,
}

/// One thread's. All zeroes is a new one.
pub struct Chooser {
    warm_streak: u32,
}

/// The file's blocks in the segment.
enum Blocks {
    None,
    Current(FileHandle),
    /// Perhaps of another version, which only the segment's own path can tell and drop.
    Doubtful,
}

#[inline]
fn blocks_of(cache: &Cache, descriptor: &Descriptor) -> Blocks {
    if cache.size_of(descriptor.handle).is_some() {
        return Blocks::Current(descriptor.handle);
    }
    match cache.known(descriptor.stamp.key) {
        None => Blocks::None,
        Some(known) if descriptor.may_have(&known.stamp) => Blocks::Current(known.handle),
        Some(_) => Blocks::Doubtful,
    }
}

/// Whether a byte's part of its file falls to the segment under thrash. Each tier so sees the same
/// parts of a loop on every pass.
#[inline]
fn is_dealt(cache: &Cache, orders: Orders, descriptor: &Descriptor, byte: u64) -> bool {
    let geometry = cache.geometry();
    let part = byte >> 20;
    let (segment, page_cache) = (geometry.size / PAGE as u64, orders.capacity);
    // The capacity moves at every look, which a remainder would turn into a wholly new deal.
    let hash = mix(descriptor.name().id().0 ^ part);
    orders.mode == Mode::Steering
        && orders.is_full
        && (spread(hash, (segment + page_cache) as usize) as u64) < segment
}

/// Whether a read of this byte will go to a segment of a chosen size, and need not be fetched.
pub(super) fn is_segments(
    cache: &Cache,
    orders: Orders,
    descriptor: &Descriptor,
    byte: u64,
) -> bool {
    let block = (byte >> cache.block_size().trailing_zeros()) as u32;
    cache.holds(descriptor.handle, block) || is_dealt(cache, orders, descriptor, byte)
}

impl Chooser {
    /// `orders` gives the job's, or nothing if the page cache is unused.
    #[inline]
    pub fn choose(
        &mut self,
        host: &Host,
        cache: &Cache,
        descriptor: &mut Descriptor,
        bytes: &Range<u64>,
        orders: impl FnOnce() -> Option<Orders>,
    ) -> Tier {
        match cache.geometry().sizing {
            Sizing::NoBlocks => {
                descriptor.admission = Admission::Refused;
                Tier::Kernel
            }
            _ if !host.settings.spill => Tier::Segment(Role::Alone),
            Sizing::Chosen if cache.room() > 0 => Tier::Segment(Role::Alone),
            Sizing::Chosen => match orders().filter(|orders| orders.capacity >= MIN_SECOND_TIER) {
                Some(orders) => choose_beside_full(cache, orders, descriptor, bytes),
                None => Tier::Segment(Role::Alone),
            },
            Sizing::Automatic => self.choose_automatically(
                host,
                cache,
                descriptor,
                bytes,
                orders().unwrap_or_default(),
            ),
        }
    }

    #[inline]
    fn choose_automatically(
        &mut self,
        host: &Host,
        cache: &Cache,
        descriptor: &mut Descriptor,
        bytes: &Range<u64>,
        orders: Orders,
    ) -> Tier {
        let shift = cache.block_size().trailing_zeros();
        let last = bytes
            .end
            .min(descriptor.stamp.size)
            .saturating_sub(1)
            .max(bytes.start);
        let is_known = match blocks_of(cache, descriptor) {
            Blocks::Current(file)
                if [bytes.start, last]
                    .iter()
                    .all(|byte| cache.holds(file, (byte >> shift) as u32)) =>
            {
                return Tier::Segment(Role::FirstTier);
            }
            Blocks::Current(_) => true,
            Blocks::None => false,
            // A file that changes would lose its blocks each time, where the kernel keeps its pages.
            Blocks::Doubtful => {
                descriptor.admission = Admission::Refused;
                host.on_own_stack(|| {
                    cache
                        .lock()
                        .map(|mut locked| locked.forget(descriptor.stamp.key))
                });
                return Tier::Kernel;
            }
        };
        if descriptor.admission == Admission::Undecided {
            let is_admitted =
                orders.mode != Mode::Steering && self.admits(host, cache, descriptor, is_known);
            descriptor.admission = if is_admitted {
                Admission::Admitted
            } else {
                Admission::Refused
            };
        }
        let is_taken = descriptor.admission == Admission::Admitted
            && orders.mode != Mode::Steering
            && bytes.start < descriptor.stamp.size
            && (cache.room() > 0 || cache.has_empty_slots(1));
        if is_taken {
            Tier::Segment(Role::FirstTier)
        } else {
            Tier::Kernel
        }
    }

    /// Whether the file is cold, fits whole, and can be read by O_DIRECT.
    fn admits(
        &mut self,
        host: &Host,
        cache: &Cache,
        descriptor: &Descriptor,
        is_known: bool,
    ) -> bool {
        let size = descriptor.stamp.size;
        let blocks = u32::try_from(size.div_ceil(cache.block_size() as u64)).unwrap_or(u32::MAX);
        let fits = |room: i64| {
            room >= blocks.into()
                || blocks <= cache.geometry().config.slots && cache.has_empty_slots(blocks)
        };
        // A remote file's pages may go at its next open, so it is always taken for cold.
        let is_remote = descriptor.filesystem.is_remote();
        if size == 0
            || descriptor.is_writable
            || !(is_remote || host.settings.direct && is_single_threaded())
            || !fits(cache.room())
            || !is_known && !cache.has_place_for_file()
        {
            return false;
        }
        if size < SMALL_FILE && !is_known && !is_remote {
            self.warm_streak = self.warm_streak.wrapping_add(1);
            if self.warm_streak > WARM_STREAK && !self.warm_streak.is_multiple_of(WARM_STREAK) {
                return false;
            }
        }
        let is_wanted = || {
            let is_cold = is_known
                || is_remote
                || source::is_absent(host.settings, descriptor, &(0..size.min(ASKED_BYTES)));
            is_cold && memory::job(Tick::now()).is_some_and(|job| fits(cache.room_for(job).into()))
        };
        let is_admitted = host.on_own_stack(is_wanted) == Some(true);
        if is_admitted {
            self.warm_streak = 0;
        }
        is_admitted
    }
}

#[inline]
fn choose_beside_full(
    cache: &Cache,
    orders: Orders,
    descriptor: &Descriptor,
    bytes: &Range<u64>,
) -> Tier {
    let shift = cache.block_size().trailing_zeros();
    let blocks = (bytes.start >> shift) as u32..(bytes.end.saturating_sub(1) >> shift) as u32 + 1;
    let role = match is_dealt(cache, orders, descriptor, bytes.start) {
        true => Role::Replacing,
        false => Role::FirstTier,
    };
    // The kernel would fetch from the disk whatever the segment holds of a read.
    let holds_much = |file| {
        blocks
            .clone()
            .filter(|&block| cache.holds(file, block))
            .nth(blocks.len() / 8)
            .is_some()
    };
    match blocks_of(cache, descriptor) {
        Blocks::Doubtful => Tier::Segment(role),
        Blocks::Current(file) if holds_much(file) => Tier::Segment(role),
        _ if role == Role::Replacing || cache.has_empty_slots(1) => Tier::Segment(role),
        _ => Tier::Kernel,
    }
}
