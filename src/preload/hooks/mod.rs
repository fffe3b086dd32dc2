//! libc's names. A hook converts its arguments, calls safe code, and otherwise is the next definition.
//!
//! Variadic functions are declared with their longest argument list: on x86-64 an argument that was
//! not passed is a register that is handed on unread.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::runtime::process::Process;
use crate::runtime::{symbols, thread};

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
mod exec;
mod map;
mod modules;
mod process;
mod read;
mod stdio;
mod trampoline;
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

static HAS_STARTED: AtomicBool = AtomicBool::new(false);

fn has_started() -> bool {
    HAS_STARTED.load(Relaxed)
}

fn start_up() {
    HAS_STARTED.store(true, Relaxed);
    if let Some(process) = Process::get() {
        // The count outlasts `exec`, and the last program has reported its part.
        process.take_disk_bytes(Default::default(), true);
        symbols::find_thread_functions();
        thread::watch_thread_exits::<crate::calls::state::State>();
        process::watch();
        stdio::cover();
        pcc_system::placement::keep_apart();
    }
}

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".fini_array")]
static FINISH: extern "C" fn() = process::finish;
