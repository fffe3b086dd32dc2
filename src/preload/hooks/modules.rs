//! The loader's names.

use std::ffi::{c_int, c_void};
use std::mem::transmute;

use libc::dl_phdr_info;

use super::trampoline::{or_missing, trampoline};
use crate::observe::signature;
use crate::runtime::checkers;
use crate::runtime::symbols::loaded::own_module;
use crate::runtime::symbols::{IterateModules, Symbol, Visit};

hooks! {
    fn [dlclose](handle: *mut c_void) -> c_int = |real| {
        signature::modules_changed();
        let result = real();
        signature::modules_changed();
        result
    };
}

static ITERATE: Symbol = Symbol::next("dl_iterate_phdr\0");
// glibc tells the caller's namespace by the return address.
trampoline!(dl_iterate_phdr, choose_iteration);

/// AddressSanitizer refuses to start unless it is the first library, though it works as the second.
/// It looks before any constructor runs, and any option that says otherwise is the program's to set.
extern "C" fn choose_iteration() -> *const c_void {
    match checkers::has_address_sanitizer() && !super::has_started() {
        true => iterate_without_us as *const c_void,
        false => or_missing(&ITERATE),
    }
}

unsafe extern "C" fn iterate_without_us(visit: Visit, data: *mut c_void) -> c_int {
    unsafe extern "C" fn unless_ours(
        module: *mut dl_phdr_info,
        size: usize,
        theirs: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a module, and `theirs` is the pair that we passed.
        unsafe {
            let (visit, data) = *theirs.cast::<(Visit, *mut c_void)>();
            match own_module().is_some_and(|ours| ours.name == (*module).dlpi_name) {
                true => 0,
                false => visit(module, size, data),
            }
        }
    }
    let mut theirs = (visit, data);
    // SAFETY: the next definition has this signature.
    unsafe {
        let iterate = transmute::<*const c_void, IterateModules>(or_missing(&ITERATE));
        iterate(unless_ours, (&raw mut theirs).cast())
    }
}
