//! The integers that the segment is made of. Any bits are a valid value.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Lets the model checker switch threads here.
#[inline(always)]
pub(crate) fn step() {
    #[cfg(test)]
    crate::interleaving::interleave();
}

macro_rules! shared_integer {
    ($name:ident, $atomic:ident, $plain:ident) => {
        #[repr(transparent)]
        pub(crate) struct $name(pub(crate) $atomic);

        impl $name {
            #[inline]
            pub(crate) fn get(&self) -> $plain {
                step();
                self.0.load(Acquire)
            }

            #[inline]
            pub(crate) fn set(&self, value: $plain) {
                step();
                self.0.store(value, Release);
            }

            /// Adds and returns the sum. Not atomic: for the holder of the lock.
            #[inline]
            pub(crate) fn add(&self, amount: $plain) -> $plain {
                let sum = self.get().wrapping_add(amount);
                self.set(sum);
                sum
            }
        }
    };
}

shared_integer!(Word, AtomicU32, u32);
shared_integer!(Wide, AtomicU64, u64);

impl Word {
    #[inline]
    pub(crate) fn replace(&self, expected: u32, new: u32) -> bool {
        step();
        self.0
            .compare_exchange(expected, new, SeqCst, SeqCst)
            .is_ok()
    }

    /// Changes the value atomically and returns the old one.
    pub(crate) fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
        step();
        let (Ok(old) | Err(old)) = self.0.fetch_update(SeqCst, SeqCst, |old| Some(change(old)));
        old
    }

    /// Not atomic: for the holder of the lock.
    pub(crate) fn decrement(&self) -> u32 {
        self.add(u32::MAX)
    }
}

impl Wide {
    #[inline]
    pub(crate) fn replace(&self, expected: u64, new: u64) -> bool {
        step();
        self.0
            .compare_exchange(expected, new, SeqCst, SeqCst)
            .is_ok()
    }
}

/// A table position or nothing, stored so that zeroed memory is nothing.
#[repr(transparent)]
pub(crate) struct Link(Word);

impl Link {
    #[inline]
    pub(crate) fn get(&self) -> Option<u32> {
        self.0.get().checked_sub(1)
    }

    #[inline]
    pub(crate) fn set(&self, position: Option<u32>) {
        self.0
            .set(position.map_or(0, |position| position.wrapping_add(1)));
    }
}

/// What may lie in the segment.
///
/// # Safety
/// The type must consist of atomic integers.
pub(crate) unsafe trait Shared {}

// SAFETY: an atomic integer.
unsafe impl Shared for Word {}
// SAFETY: an atomic integer.
unsafe impl Shared for Wide {}
// SAFETY: an atomic integer.
unsafe impl Shared for Link {}
// SAFETY: its items consist of atomic integers.
unsafe impl<T: Shared, const N: usize> Shared for [T; N] {}

/// Defines a struct that may lie in the segment.
macro_rules! shared_struct {
    ($(#[$about:meta])* $visible:vis struct $name:ident {
        $($(#[$note:meta])* $field:ident: $kind:ty,)*
    }) => {
        $(#[$about])*
        #[repr(C)]
        $visible struct $name {
            $($(#[$note])* $field: $kind,)*
        }

        #[allow(unsafe_code)]
        // SAFETY: the bounds hold each field to the same promise.
        unsafe impl $crate::shared_memory::integers::Shared for $name
        where
            $($kind: $crate::shared_memory::integers::Shared,)*
        {
        }
    };
}
pub(crate) use shared_struct;

/// Sees some of the header's integers as the type that a table has for them.
#[inline]
pub(crate) fn view<T: Shared, I: Shared, const N: usize>(integers: &[I; N]) -> &T {
    const { assert!(size_of::<T>() == size_of::<[I; N]>() && align_of::<T>() <= align_of::<I>()) };
    // SAFETY: the size and alignment fit, and any bits are a valid `T`.
    unsafe { &*integers.as_ptr().cast() }
}
