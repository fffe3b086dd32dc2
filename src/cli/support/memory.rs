//! The memory of `pcc` itself: how much it may have, and a plain error when that is used up.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, Write};

use pcc_system::memory::Gauge;
use rustix::process::{Resource, getrlimit};

/// The lowest of the machine's memory, the cgroup's limit, `ulimit -v` and `ulimit -d`.
pub fn limit() -> u64 {
    let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    (limits.into_iter().flatten()).fold(Gauge::of_this_process().allowed(), u64::min)
}

/// The system's allocator. Where that fails, Rust would abort with a backtrace and a core dump.
struct ExitWhenRefused;

#[global_allocator]
static ALLOCATOR: ExitWhenRefused = ExitWhenRefused;

fn granted(memory: *mut u8, bytes: usize) -> *mut u8 {
    if memory.is_null() {
        let _ = writeln!(
            io::stderr(),
            "pcc: out of memory: {} MiB more was refused; ask for smaller sizes or fewer \
             policies, or raise the limit (ulimit -v)",
            bytes.div_ceil(1 << 20)
        );
        // SAFETY: takes only a number. Unlike `exit`, it runs nothing that could allocate.
        unsafe { libc::_exit(1) }
    }
    memory
}

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for ExitWhenRefused {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        granted(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        granted(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises.
        granted(unsafe { System.realloc(memory, layout, size) }, size)
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(memory, layout) }
    }
}
