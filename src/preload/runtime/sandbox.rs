//! Seccomp: never making a system call that a filter would kill the program for.
//!
//! A filter that the program installs itself passes through a hook, and is read. One that the
//! process inherited cannot be read, and any call made to try it may be the last. So the optional
//! calls are left unused under it, unless `pcc run` has tried them.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use libc::sock_filter;
use pcc_settings::{Settings, Syscalls};
pub use pcc_system::seccomp::Optional;
use pcc_system::seccomp::{NEEDED, filter_count, kills_threads, lets_through};
use rustix::io::Errno;

use super::{checkers, config, symbols};

/// Bits of the optional calls that are known to be deadly, and the three below.
static FINDINGS: AtomicU8 = AtomicU8::new(0);
/// The inherited filters have been counted.
const COUNTED: u8 = 1 << 7;
/// Some of them have not been tried.
const UNTRIED: u8 = 1 << 6;
/// The program has confined itself.
const CONFINED: u8 = 1 << 5;

#[inline]
fn findings() -> u8 {
    match FINDINGS.load(Relaxed) {
        findings if findings & COUNTED != 0 => findings,
        _ => count_inherited_filters(),
    }
}

#[cold]
#[inline(never)]
fn count_inherited_filters() -> u8 {
    let mut found = match (filter_count(), config::trial()) {
        (Some(0), _) => COUNTED,
        (Some(count), Some(trial)) if count == trial.filters => COUNTED | trial.deadly,
        _ => COUNTED | UNTRIED,
    };
    // Valgrind complains of calls that are newer than itself, and cannot follow io_uring's writes.
    if checkers::is_under_valgrind() {
        found |= Optional::Cachestat.bit() | Optional::IoUring.bit() | Optional::Thread.bit();
    }
    FINDINGS.fetch_or(found, Relaxed) | found
}

/// Call on our own stack.
pub fn allows(settings: &Settings, wanted: Optional) -> bool {
    match settings.syscalls {
        Syscalls::All => true,
        Syscalls::Basic => false,
        Syscalls::Auto => {
            // The program's own threads have shown what the inherited filters make of one.
            let is_shown = matches!(wanted, Optional::Thread | Optional::SignalAction)
                && symbols::has_had_threads() == Some(true);
            findings() & (wanted.bit() | if is_shown { 0 } else { UNTRIED }) == 0
        }
    }
}

/// Whether the calls are known to be harmless without the evidence of the program's own threads.
pub fn has_tried(settings: &Settings, wanted: Optional) -> bool {
    settings.syscalls == Syscalls::All || findings() & (wanted.bit() | UNTRIED) == 0
}

/// Whether an error is likely a sandbox's doing. Nobody expects to hear of that on its stderr.
pub fn explains(error: Errno) -> bool {
    let of_the_machine = [
        Errno::NOENT,
        Errno::NOTDIR,
        Errno::NOSPC,
        Errno::DQUOT,
        Errno::NOMEM,
        Errno::FBIG,
    ];
    !of_the_machine.contains(&error) && findings() & (UNTRIED | CONFINED) != 0
}

pub fn note_confinement() {
    FINDINGS.fetch_or(CONFINED, Relaxed);
}

/// Whether the library can go on at all under the filter.
pub fn is_bearable(filter: &[sock_filter]) -> bool {
    lets_through(filter, NEEDED)
}

/// Gives up the optional calls that a new filter would kill for, and says whether there are any. Call
/// on our own stack.
pub fn prepare_for(filter: &[sock_filter]) -> bool {
    // Later the new filter would count as an inherited one.
    findings();
    note_confinement();
    let deadly = Optional::ALL.into_iter().filter(|&optional| {
        !lets_through(filter, optional.calls())
            || optional == Optional::Thread && kills_threads(filter)
    });
    let bits = deadly.fold(0, |bits, optional| bits | optional.bit());
    FINDINGS.fetch_or(bits, Relaxed);
    bits != 0
}
