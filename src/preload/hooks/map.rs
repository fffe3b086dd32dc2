//! Calls that map and unmap.

use std::ffi::{c_int, c_void};

use libc::MAP_FAILED;

use crate::calls::map::{Request, before_unmap, map, populates_in_vain, remap};

fn address_of(result: *mut c_void) -> Option<usize> {
    (result != MAP_FAILED).then_some(result as usize)
}

fn result_of(address: Option<usize>) -> *mut c_void {
    address.map_or(MAP_FAILED, |address| address as *mut c_void)
}

#[cold]
fn without_populating(request: &Request) -> *mut c_void {
    let Request {
        address,
        length,
        protection,
        flags,
        number,
        offset,
    } = *request;
    // SAFETY: the caller's own arguments, less a hint.
    unsafe {
        mmap(
            address,
            length,
            protection,
            flags & !libc::MAP_POPULATE,
            number,
            offset,
        )
    }
}

hooks! {
    fn [mmap, mmap64](address: usize, length: usize, protection: c_int, flags: c_int, number: c_int, offset: i64) -> *mut c_void = |real| {
        let request = Request { address, length, protection, flags, number, offset };
        if populates_in_vain(&request) {
            return without_populating(&request);
        }
        result_of(map(request, || address_of(real())))
    };

    fn [munmap](address: usize, length: usize) -> c_int = |real| {
        before_unmap(address, length);
        real()
    };

    fn [mremap](address: usize, length: usize, new_length: usize, flags: c_int, new_address: usize) -> *mut c_void = |real| {
        if flags & libc::MREMAP_FIXED != 0 {
            before_unmap(new_address, new_length);
        }
        result_of(remap(address, [length, new_length], || address_of(real())))
    };
}
