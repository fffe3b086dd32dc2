//! Calls that only tell something of a file: seeks, advice, and input that came by another way.

use std::ffi::c_int;
use std::ops::RangeInclusive;

use pcc_system::clock::Tick;
use pcc_trace::native::Way;

use super::state::{Thread, with_state};
use super::write::Teller;
use crate::files::descriptor::Advice;
use crate::files::numbers::{renumbered, take_unused};
use crate::runtime::config;

/// Knowing where the offset is saves the next read a system call.
pub fn sought(number: c_int, position: i64) -> i64 {
    if position > 0 {
        take_unused(number);
    }
    if position >= 0 && Thread::existing().is_some() {
        with_state(|_, state| {
            if let Some(descriptor) = state.descriptors.hinted(number) {
                descriptor.position = position as u64;
            }
        });
    }
    position
}

/// Read-ahead must not hold a file that the program is about to close, or to take a lease on.
#[inline]
pub fn before_letting_go(numbers: RangeInclusive<u32>) {
    if Thread::existing().is_some() {
        with_state(|host, state| {
            if state.flights.holds_any_of(&numbers) {
                host.on_own_stack(|| {
                    state
                        .flights
                        .land_those_of(&mut state.observer.batch, &numbers)
                });
            }
        });
    }
}

pub fn advised(number: c_int, offset: i64, length: i64, advice: c_int) -> Option<()> {
    let teller = Teller::get()?;
    let descriptor = teller.file(number)?;
    let advice = match advice {
        libc::POSIX_FADV_NORMAL => Advice::Normal,
        libc::POSIX_FADV_SEQUENTIAL => Advice::Sequential,
        libc::POSIX_FADV_RANDOM => Advice::Random,
        libc::POSIX_FADV_DONTNEED => {
            let end = (offset as u64).saturating_add(length as u64);
            let is_to_the_end = length == 0 || end >= descriptor.stamp.size;
            teller.evict(
                descriptor.stamp.key,
                offset as u64..if is_to_the_end { u64::MAX } else { end },
            );
            return None;
        }
        _ => return None,
    };
    with_state(|_, state| {
        state
            .descriptors
            .hinted(number)
            .map(|descriptor| descriptor.advice = advice)
    })?
}

/// Notes input that came by a way that the segment has no part in.
pub fn unseen(number: c_int, bytes: u64, way: Way) -> Option<()> {
    let descriptor = Teller::get()?.file(number)?;
    with_state(|host, state| {
        state
            .observer
            .record_unseen(host, &descriptor, bytes.min(descriptor.stamp.size), way);
    })
}

/// Before the program closes one descriptor.
pub fn closing(number: c_int) {
    if Thread::existing().is_some() {
        with_state(|host, state| {
            let descriptor = state
                .descriptors
                .hinted(number)
                .filter(|descriptor| descriptor.last_end > 0);
            if let Some(descriptor) = descriptor.copied() {
                state.with_follower(host, |follower, parts| {
                    follower.before_close(parts, &descriptor)
                });
                state.descriptors.record(number).last_end = 0;
            }
        });
    }
}

/// Makes a call that takes a lease.
pub fn leasing<T>(real: impl FnOnce() -> T) -> T {
    before_letting_go(0..=u32::MAX);
    let result = real();
    if let Some(cache) = Teller::get().and_then(Teller::cache) {
        cache.set_leases(u64::MAX, Tick::default());
    }
    result
}

/// A lock on a remote file makes changes from elsewhere visible, as a new opening does.
pub fn locked(number: c_int) {
    if config::active().is_some_and(|settings| settings.filesystems != Default::default())
        && let Some(descriptor) = Teller::get().and_then(|teller| teller.file(number))
        && descriptor.filesystem.is_remote()
    {
        renumbered(number);
    }
}
