//! libc's names. A hook converts its arguments, calls safe code, and otherwise is the next definition.
//!
//! Variadic functions are declared with their longest argument list: on x86-64 an argument that was
//! not passed is a register that is handed on unread.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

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
            pub static NEXT: $crate::runtime::symbols::Symbol = $crate::runtime::symbols::Symbol::next(concat!(stringify!($name), "\0"));
        }

        #[cfg_attr(not(test), unsafe(no_mangle))]
        #[allow(non_snake_case)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            let $real = || -> $result {
                let next = $name::NEXT.resolve();
                if next.is_null() {
                    $crate::runtime::symbols::set_errno(libc::ENOSYS);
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
mod stdio;
mod transfer;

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
    if crate::runtime::config::active().is_some()
        && crate::runtime::process::Process::get().is_some()
    {
        crate::runtime::symbols::SINGLE_THREADED.resolve();
        // rustix calls `dlsym` too, when it first reads the clock.
        pcc_system::clock::Tick::now();
        // The count outlasts `exec`, and the last program has reported its part.
        crate::runtime::process::Process::get()
            .map(|process| process.take_disk_bytes(Default::default(), true));
        crate::runtime::thread::watch_thread_exits::<crate::calls::state::State>();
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
