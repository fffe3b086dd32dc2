//! Clocks and sleeping, without libc.

use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};

#[inline]
pub fn nanoseconds(seconds: i64, fraction: i64) -> i64 {
    seconds.wrapping_mul(1_000_000_000).wrapping_add(fraction)
}

#[inline]
fn read_clock(clock: ClockId) -> i64 {
    let Timespec { tv_sec, tv_nsec } = clock_gettime(clock);
    nanoseconds(tv_sec, tv_nsec)
}

pub const MILLISECOND: i64 = 1_000_000;

/// Nanoseconds on a clock that moves every 1 to 10 ms and costs next to nothing to read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub i64);

impl Tick {
    #[inline]
    pub fn now() -> Self {
        Self(read_clock(ClockId::MonotonicCoarse))
    }
}

/// A real system call. The vDSO would read the time stamp counter, which a program can forbid itself.
#[allow(unsafe_code)]
pub fn monotonic_ns() -> i64 {
    let mut time = [0i64; 2];
    let (clock, place) = (libc::CLOCK_MONOTONIC as usize, &raw mut time as usize);
    // SAFETY: the kernel writes two words.
    match unsafe { crate::calls::syscall(libc::SYS_clock_gettime, [clock, place, 0, 0, 0, 0]) } {
        Ok(_) => nanoseconds(time[0], time[1]),
        Err(_) => Tick::now().0,
    }
}

/// The clock that file times are taken from.
pub fn file_time_ns() -> i64 {
    read_clock(ClockId::RealtimeCoarse)
}

pub fn timespec(time: Duration) -> Timespec {
    Timespec {
        tv_sec: time.as_secs() as i64,
        tv_nsec: time.subsec_nanos().into(),
    }
}

pub fn sleep(time: Duration) {
    let mut left = timespec(time);
    while let rustix::thread::NanosleepRelativeResult::Interrupted(rest) =
        rustix::thread::nanosleep(&left)
    {
        left = rest;
    }
}
