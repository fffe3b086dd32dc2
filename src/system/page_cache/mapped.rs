//! Which pages of a file the process has in its page tables, and asking the kernel to take them.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use rustix::fs::OFlags;

use crate::PAGE;
use crate::calls::{Fd, syscall};

/// Present, and a page of the file itself: not a private copy that the program has changed.
const FILE_PAGE: u64 = 1 << 63 | 1 << 61;
/// The most pages of one question.
pub const MOST_PAGES: usize = 512;

/// Unlike `mincore`, this answers for a file of any owner.
pub struct PageTables {
    file: Fd,
    may_use_mincore: bool,
}

impl PageTables {
    /// `None` without `/proc`, and in a process that may not dump core, unless it is root's.
    pub fn open(may_use_mincore: bool) -> Option<Self> {
        let file = Fd::open(c"/proc/thread-self/pagemap", OFlags::RDONLY);
        Some(Self {
            file: file.ok()?,
            may_use_mincore,
        })
    }

    /// In doubt, no.
    pub fn is_resident(&self, address: usize) -> bool {
        self.may_use_mincore && is_resident(address)
    }

    /// Calls `found` with the position of each file page among `pages` from `address` on.
    pub fn find(&self, address: usize, pages: usize, mut found: impl FnMut(usize)) -> Option<()> {
        let mut entries = [MaybeUninit::uninit(); MOST_PAGES * 8];
        let place = (address / PAGE * 8) as u64;
        let (entries, _) =
            rustix::io::pread(&self.file, entries.get_mut(..pages * 8)?, place).ok()?;
        for (position, entry) in entries.as_chunks().0.iter().enumerate() {
            if u64::from_ne_bytes(*entry) & FILE_PAGE == FILE_PAGE {
                found(position);
            }
        }
        (entries.len() == pages * 8).then_some(())
    }
}

/// Whether the page cache has the page that is mapped here. A user who may not write the file is told yes.
pub fn is_resident(address: usize) -> bool {
    let mut answer = 0u8;
    let arguments = [address, PAGE, &raw mut answer as usize, 0, 0, 0];
    // SAFETY: the kernel writes one byte for one page.
    unsafe { syscall(libc::SYS_mincore, arguments) }.is_ok() && answer & 1 != 0
}

/// Evicts the pages that no other process maps, if the user owns the file or may write it.
pub fn page_out(address: usize, pages: usize) {
    advise(address, pages, libc::MADV_PAGEOUT);
}

/// Makes the pages the kernel's first choice, whoever owns the file.
pub fn offer(address: usize, pages: usize) {
    advise(address, pages, libc::MADV_COLD);
}

fn advise(address: usize, pages: usize, advice: i32) {
    let arguments = [address, pages * PAGE, advice as usize, 0, 0, 0];
    // SAFETY: both kinds of advice only do what the kernel may do at any time, to any address.
    let _ = unsafe { syscall(libc::SYS_madvise, arguments) };
}
