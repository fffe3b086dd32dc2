//! Sharing between a process's threads without libc.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use pcc_system::clock::sleep;

/// A lock, which is free when it is all zeroes.
pub struct Exclusive<T> {
    is_held: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: one thread at a time has the value, which holds nothing that is tied to a thread.
unsafe impl<T> Sync for Exclusive<T> {}

impl<T> Exclusive<T> {
    fn lock(&self) {
        while self.is_held.swap(true, Acquire) {
            sleep(Duration::from_micros(20));
        }
    }

    /// Call on our own stack, where no signal handler can ask for it again.
    pub fn with<R>(&self, step: impl FnOnce(&mut T) -> R) -> R {
        self.lock();
        // SAFETY: the flag was clear, so nobody else has the value until we clear it again.
        let result = step(unsafe { &mut *self.value.get() });
        self.is_held.store(false, Release);
        result
    }
}

/// A value that is set once. The usual ones reach for thread-local storage, which may call `malloc`.
pub struct Once<T> {
    is_set: AtomicBool,
    value: Exclusive<Option<T>>,
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        let (is_held, value) = Default::default();
        Self {
            is_set: AtomicBool::new(false),
            value: Exclusive { is_held, value },
        }
    }
}

impl<T: Sync> Once<T> {
    pub fn get(&self) -> Option<&T> {
        self.is_set.load(Acquire).then_some(())?;
        // SAFETY: once the flag is set, nobody changes the value.
        unsafe { (*self.value.value.get()).as_ref() }
    }

    /// Call on our own stack.
    pub fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        if self.get().is_none() {
            self.value.lock();
            if self.get().is_none() {
                // SAFETY: nobody reads the value before the flag is set, and we hold the lock.
                unsafe { *self.value.value.get() = Some(make()) };
                self.is_set.store(true, Release);
            }
            self.value.is_held.store(false, Release);
        }
        self.get().unwrap_or_else(|| unreachable!())
    }
}
