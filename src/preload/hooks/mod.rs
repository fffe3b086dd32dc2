//! libc's names. A hook converts its arguments, calls safe code, and otherwise is the next definition.
//!
//! Variadic functions are declared with their longest argument list: on x86-64 an argument that was
//! not passed is a register that is handed on unread.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// A symbol that is looked up once.
pub struct Symbol {
    name: &'static str,
    handle: usize,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    /// The definition after ours. The name ends with a zero.
    const fn next(name: &'static str) -> Self {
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
    fn resolve(&self) -> *mut c_void {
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

/// What a function returns when it is missing from this libc.
trait Failure {
    const FAILURE: Self;
}

macro_rules! failures {
    ($($kind:ty = $value:expr),*) => {$(
        impl Failure for $kind {
            const FAILURE: Self = $value;
        }
    )*};
}

failures!(c_int = -1, isize = -1, i64 = -1, () = (), *mut c_void = libc::MAP_FAILED, *mut libc::FILE = ptr::null_mut());

/// Defines each function under all its aliases. The body calls the next definition as `real()`.
macro_rules! hooks {
    ($(fn [$($name:ident),+] $arguments:tt -> $result:ty = |$real:ident| $body:expr;)*) => {
        $($(hooks!(@one $name $arguments $result, $real, $body);)+)*

        pub(super) fn resolve() {
            for next in [$($(&$name::NEXT),+),*] {
                next.resolve();
            }
        }
    };
    (@one $name:ident ($($argument:ident: $kind:ty),*) $result:ty, $real:ident, $body:expr) => {
        #[allow(non_snake_case)]
        mod $name {
            pub static NEXT: $crate::hooks::Symbol = $crate::hooks::Symbol::next(concat!(stringify!($name), "\0"));
        }

        #[cfg_attr(not(test), unsafe(no_mangle))]
        #[allow(non_snake_case)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            let $real = || -> $result {
                let next = $name::NEXT.resolve();
                if next.is_null() {
                    $crate::hooks::set_errno(libc::ENOSYS);
                    return $crate::hooks::Failure::FAILURE;
                }
                // SAFETY: the next definition has this signature, and gets the caller's own arguments.
                unsafe { std::mem::transmute::<*mut std::ffi::c_void, unsafe extern "C" fn($($kind),*) -> $result>(next)($($argument),*) }
            };
            $body
        }
    };
}

mod change;
mod descriptors;
mod process;
mod read;
pub mod stdio;
mod transfer;

unsafe extern "C" {
    safe fn pthread_testcancel();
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

/// # Safety
/// `text` must be null or a C string.
unsafe fn bytes_of<'a>(text: *const c_char) -> &'a [u8] {
    // SAFETY: by the caller's word.
    unsafe {
        text.as_ref()
            .map_or(&[], |text| CStr::from_ptr(text).to_bytes())
    }
}

#[cfg(not(test))]
#[ctor::ctor(unsafe)]
fn start() {
    start_up();
}

fn start_up() {
    // `dlsym` takes the loader's lock and clears `dlerror`, so it must not wait for a hook's first call.
    for resolve in [
        change::resolve,
        descriptors::resolve,
        process::resolve,
        read::resolve,
        stdio::resolve,
        transfer::resolve,
    ] {
        resolve();
    }
    if crate::config::active().is_some() && crate::process::Process::get().is_some() {
        SINGLE_THREADED.resolve();
        // rustix calls `dlsym` too, when it first reads the clock.
        pcc_system::clock::Tick::now();
        crate::thread::watch_thread_exits();
        process::watch();
        stdio::cover();
    }
}

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".fini_array")]
static FINISH: extern "C" fn() = process::finish;

/// AddressSanitizer refuses to start unless it is the first library, though it works as the second.
#[cfg_attr(not(test), unsafe(no_mangle))]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
