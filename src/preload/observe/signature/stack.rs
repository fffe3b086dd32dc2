//! Which words a walk may read.
//!
//! A thread's own stack lives as long as the thread, so each of its pages is checked once. Any
//! other stack (a coroutine's, a signal stack) may be freed at any time, so each walk checks anew.

use core::arch::asm;

use super::memory::{first_unreadable, is_readable, load, page_of};
use crate::runtime::symbols::loaded::weak;

/// A walk reads no further than this above its start, and the home stack is no deeper.
const MAX_SPAN: usize = 8 << 20;

#[inline(always)]
fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the x86-64 ABI keeps the thread pointer's own value at `fs:0`.
    unsafe {
        asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags));
    }
    pointer
}

/// The stack that a thread was born with: `floor <= low <= top`.
#[repr(C)]
pub struct HomeStack {
    thread: usize,
    /// What lies below belongs to some other stack.
    floor: usize,
    /// `low..top` is readable.
    low: usize,
    top: usize,
}

impl HomeStack {
    pub fn of_this_thread() -> Self {
        let thread = thread_pointer();
        // glibc puts a new thread's control block at the top of its stack. The first thread's is
        // among the libraries, below its stack.
        let top = if rustix::thread::gettid() == rustix::process::getpid() {
            let end = weak!("__libc_stack_end") as *const usize;
            // SAFETY: glibc's loader sets it before any library runs.
            unsafe { end.as_ref() }.map_or(thread, |end| *end)
        } else {
            thread
        };
        Self {
            thread,
            floor: top.saturating_sub(MAX_SPAN),
            low: top,
            top,
        }
    }

    #[inline(always)]
    pub fn is_this_threads(&self) -> bool {
        self.thread == thread_pointer()
    }

    #[inline(always)]
    pub fn holds(&self, sp: usize) -> bool {
        (self.low..self.top).contains(&sp)
    }

    /// The stack that `sp` points into.
    pub fn stack_at(&mut self, sp: usize) -> Stack {
        if (self.floor..self.low).contains(&sp) {
            match first_unreadable(sp, self.low) {
                Some(gap) => self.floor = gap,
                None => self.low = page_of(sp),
            }
        }
        if self.holds(sp) {
            Stack {
                start: sp,
                end: self.top,
                checked_page: None,
            }
        } else {
            Stack {
                start: sp,
                end: sp.saturating_add(MAX_SPAN),
                // The page that this function runs on needs no check.
                checked_page: Some(page_of(super::Caller::here().sp)),
            }
        }
    }
}

/// One walk's view of a stack.
pub struct Stack {
    start: usize,
    end: usize,
    /// The page last seen to be readable; `None` on the home stack, where all are.
    checked_page: Option<usize>,
}

impl Stack {
    pub fn is_home(&self) -> bool {
        self.checked_page.is_none()
    }

    #[inline(always)]
    pub fn read(&mut self, address: usize) -> Option<usize> {
        if !address.is_multiple_of(8) || !(self.start..self.end).contains(&address) {
            return None;
        }
        if let Some(page) = &mut self.checked_page
            && *page != page_of(address)
        {
            if !is_readable(address) {
                return None;
            }
            *page = page_of(address);
        }
        // SAFETY: an aligned word lies in one page, and that page was checked.
        Some(unsafe { load(address) })
    }
}
