//! Where the model checker takes over from the processor and the futex.

use std::cell::Cell;
use std::time::Duration;

use shuttle::rand::{Rng, thread_rng};

thread_local! {
    /// Shuttle's threads all run on the test's own.
    pub(crate) static IN_MODEL: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn interleave() {
    if IN_MODEL.get() && !std::thread::panicking() {
        shuttle::thread::sleep(Duration::ZERO);
    }
}

/// In the model a waiter yields, and now and then gives up, as if the holder were stopped.
pub(crate) fn lock<T>(try_lock: impl Fn() -> Option<T>) -> Option<Option<T>> {
    IN_MODEL.get().then(|| {
        loop {
            match try_lock() {
                None if !thread_rng().gen_ratio(1, 400) => shuttle::thread::yield_now(),
                locked => break locked,
            }
        }
    })
}
