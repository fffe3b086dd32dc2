//! Calls that change what the process is: a fork, a new user, locked memory, a sandbox.

use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use libc::sock_filter;
use pcc_system::clock::sleep;

use super::exit;
use super::state::{Thread, with_state};
use crate::runtime::process::{Host, Process};
use crate::runtime::thread::ThreadState;
use crate::runtime::{children, config, sandbox};

fn host() -> Option<Host> {
    Host::new(&Thread::current_on_any_stack()?.stack)
}

#[allow(unsafe_code)]
pub fn in_child() {
    // Now, or a `vfork` child of this child might be the first to ask, and enter its own pid.
    Process::get();
    // After a fork from a signal handler, the interrupted hit goes on without the segment, which
    // children do not inherit. Zeroes in its place make that a miss.
    if let Some(state) = Thread::existing().and_then(Thread::interrupted)
        // SAFETY: the child has one thread, whose call is suspended, and this reads one pointer.
        && let Some(attachment) = unsafe { (*state).observer.batch.attachment() }
    {
        attachment.cache.let_go();
    }
}

pub fn after_change_of_user() {
    if Process::get().is_some_and(|process| process.attached().is_some()) {
        host().inspect(Host::follow_user);
    }
}

#[allow(unsafe_code)]
pub fn before_locking_memory() {
    with_state(|host, state| {
        state.wind_up(*host);
        host.on_own_stack(|| {
            state.move_to(host, None);
            // SAFETY: the state has just dropped its pointers.
            unsafe { host.keep_away() }
        })
    });
}

/// Called before the program installs a seccomp filter. `None` is the strict mode.
pub fn before_filter(filter: Option<&[sock_filter]>) {
    if config::active().is_none() {
        return;
    }
    let Some(filter) = filter.filter(|filter| sandbox::is_bearable(filter)) else {
        exit::before_losing_control();
        children::withdraw();
        config::switch_off();
        return wait_for_other_threads();
    };
    with_state(|host, state| state.wind_up(*host));
    if host().and_then(|host| host.stack.run(|| sandbox::prepare_for(filter))) == Some(true) {
        wait_for_other_threads();
    }
}

/// A filter may be for all threads, and kill one that is still in a call of ours.
fn wait_for_other_threads() {
    fence(Ordering::SeqCst);
    for _ in 0..1000 {
        if !Process::get().is_some_and(|process| Thread::is_any_other_busy(process.birth())) {
            break;
        }
        sleep(Duration::from_millis(1));
    }
}

/// Called before the program puts files out of its own reach, which may be the library's too.
pub fn before_landlock() {
    if config::active().is_some() {
        sandbox::note_confinement();
        children::withdraw();
    }
}
