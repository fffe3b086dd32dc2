//! What the library takes from libc: its definitions of the names that we hook, `errno`, cancellation.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8};

/// A symbol that is looked up once.
pub struct Symbol {
    name: &'static str,
    handle: usize,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    /// The definition after ours. The name ends with a zero.
    pub const fn next(name: &'static str) -> Self {
        Self {
            name,
            handle: usize::MAX,
            address: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// The definition that the program uses, which for a variable may be its own copy.
    const fn first(name: &'static str) -> Self {
        Self {
            handle: 0,
            ..Self::next(name)
        }
    }

    /// Null if there is none, or if it has not been resolved.
    #[inline]
    pub fn address(&self) -> *mut c_void {
        self.address.load(Relaxed)
    }

    #[inline]
    pub fn resolve(&self) -> *mut c_void {
        if self.address().is_null() {
            self.look_up()
        } else {
            self.address()
        }
    }

    #[cold]
    fn look_up(&self) -> *mut c_void {
        // SAFETY: the name is a C string, and the handle is RTLD_NEXT or RTLD_DEFAULT.
        let address = unsafe {
            let errno = *libc::__errno_location();
            let address = libc::dlsym(self.handle as *mut c_void, self.name.as_ptr().cast());
            if address.is_null() {
                // The program must not find our failure there.
                libc::dlerror();
            }
            *libc::__errno_location() = errno;
            address
        };
        self.address.store(address, Relaxed);
        address
    }
}

pub static SINGLE_THREADED: Symbol = Symbol::first("__libc_single_threaded\0");

pub fn is_single_threaded() -> bool {
    // SAFETY: the address is null or that of glibc's `__libc_single_threaded`.
    unsafe { SINGLE_THREADED.address().cast::<AtomicU8>().as_ref() }
        .is_some_and(|flag| flag.load(Relaxed) != 0)
}

unsafe extern "C" {
    pub safe fn pthread_testcancel();
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

/// Sets `errno`, and returns what a failed call does.
pub fn set_errno(error: c_int) -> isize {
    // SAFETY: errno's address is always valid.
    unsafe { *libc::__errno_location() = error };
    -1
}

pub fn without_cancellation<T>(step: impl FnOnce() -> T) -> T {
    const DISABLE: c_int = 1;
    let mut old = 0;
    // SAFETY: `old` is valid for writing.
    unsafe { pthread_setcancelstate(DISABLE, &mut old) };
    let result = step();
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(old, &mut old) };
    result
}
