//! Finds the module at an address without taking the dynamic loader's lock.

use core::arch::asm;
use core::ffi::c_int;

use super::module::{LinkMap, Module};

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct FoundObject {
    flags: u64,
    start: usize,
    end: usize,
    map: *const LinkMap,
    rest: [usize; 8],
}

/// glibc's `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const LinkMap,
    breakpoint: usize,
    state: c_int,
    loader_bias: usize,
}

type FindObject = unsafe extern "C" fn(usize, *mut FoundObject) -> c_int;

unsafe extern "C" {
    static mut _r_debug: Rendezvous;
}

/// `_dl_find_object`, which glibc has had since 2.35.
fn find_object() -> Option<FindObject> {
    let address: usize;
    // SAFETY: the entry of the global offset table holds that function's address, or null.
    unsafe {
        asm!(
            ".weak _dl_find_object",
            "mov {}, [rip + _dl_find_object@GOTPCREL]",
            out(reg) address,
            options(nostack, readonly, preserves_flags),
        );
        core::mem::transmute::<usize, Option<FindObject>>(address)
    }
}

/// The module whose code `address` lies in. Valid while that module is loaded.
#[inline(never)]
pub fn module_at(address: usize) -> Option<Module> {
    let Some(find) = find_object() else {
        return startup_module_at(address);
    };
    let mut found = FoundObject {
        flags: 0,
        start: 0,
        end: 0,
        map: core::ptr::null(),
        rest: [0; 8],
    };
    // SAFETY: `found` has the layout that the function fills, and the link map lives as long as
    // its module.
    let module = unsafe {
        if find(address, &mut found) != 0 {
            return None;
        }
        Module::new(found.map.as_ref()?, found.start)?
    };
    module.has_code_at(address).then_some(module)
}

/// For older glibc: searches the modules listed up to the loader itself. Those came with the
/// program and are never unloaded, so that part of the list needs no lock.
pub fn startup_module_at(address: usize) -> Option<Module> {
    // SAFETY: the loader sets both fields before any library runs.
    let (mut next, loader_bias) = unsafe { (_r_debug.first, _r_debug.loader_bias) };
    // SAFETY: the link maps up to the loader's live for ever.
    while let Some(map) = unsafe { next.as_ref() } {
        // SAFETY: as above.
        let module = unsafe { Module::new(map, map.bias) };
        if let Some(module) = module.filter(|module| module.has_code_at(address)) {
            return Some(module);
        }
        if map.bias == loader_bias {
            break;
        }
        next = map.next;
    }
    None
}
