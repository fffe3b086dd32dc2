//! Where the library's own memory goes.
//!
//! The kernel would put it at the first free addresses. Those may be ones that the program has just
//! unmapped and is about to map over, so the library asks for others.

use std::ffi::c_void;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::PAGE;

/// Far from where the kernel puts mappings by itself.
const START: usize = 0x3e00_0000_0000;
const SPAN: usize = 1 << 40;

/// Zero while the kernel may choose.
static FIRST: AtomicUsize = AtomicUsize::new(0);
static USED: AtomicUsize = AtomicUsize::new(0);

/// Call before the program's own code runs. Until then no hole matters, and near addresses cost less.
pub fn keep_apart() {
    // As random as the library's own address.
    let shift = ((&raw const FIRST as usize / PAGE) << 24) % SPAN;
    FIRST.store(START + shift, Relaxed);
}

/// The address to ask for. If it is taken, the kernel chooses another.
pub fn hint(bytes: usize) -> *mut c_void {
    match FIRST.load(Relaxed) {
        0 => std::ptr::null_mut(),
        first => {
            // The gap keeps neighbours from merging into what could get a huge page.
            let used = USED.fetch_add((bytes % SPAN).next_multiple_of(PAGE) + PAGE, Relaxed);
            (first + used % SPAN) as *mut c_void
        }
    }
}

/// For a mapping that lasts one call. Each new place would cost page tables.
pub fn passing_hint() -> *mut c_void {
    match FIRST.load(Relaxed) {
        0 => std::ptr::null_mut(),
        first => (first + SPAN) as *mut c_void,
    }
}
