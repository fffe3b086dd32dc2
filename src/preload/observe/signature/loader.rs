//! Finds the module at an address without taking the dynamic loader's lock.

use core::ffi::{c_int, c_void};

use super::module::Module;
use crate::runtime::symbols::Symbol;
use crate::runtime::symbols::loaded::{LinkMap, loader_bias, modules};

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct FoundObject {
    flags: u64,
    start: usize,
    end: usize,
    map: *const LinkMap,
    rest: [usize; 8],
}

type FindObject = unsafe extern "C" fn(usize, *mut FoundObject) -> c_int;

/// `_dl_find_object`, which glibc has had since 2.35.
fn find_object() -> Option<FindObject> {
    static FIND: Symbol = Symbol::of_libc("_dl_find_object\0");
    // SAFETY: the address is null or that function's.
    unsafe { core::mem::transmute::<*mut c_void, Option<FindObject>>(FIND.resolve()) }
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
    let loader_bias = loader_bias()?;
    // SAFETY: the link maps up to the loader's live for ever.
    for map in unsafe { modules() } {
        // SAFETY: as above.
        let module = unsafe { Module::new(map, map.bias) };
        if let Some(module) = module.filter(|module| module.has_code_at(address)) {
            return Some(module);
        }
        if map.bias == loader_bias {
            break;
        }
    }
    None
}
