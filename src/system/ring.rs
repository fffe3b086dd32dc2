//! A small io_uring for read-ahead that the program cannot notice.
//!
//! It is known to the kernel by a registered number and not a descriptor, which the `io-uring` crate
//! cannot do. Completions wait until they are asked for, so none interrupts a system call, and reads
//! fail where they would block, so the kernel starts no worker thread.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use libc::iovec;
use rustix::fs::{OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::io_uring::{
    self as uring, IoringEnterFlags, IoringOp, IoringRegisterOp, IoringSetupFlags, IoringSqeFlags,
    io_uring_cqe, io_uring_sqe,
};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::calls::{Fd, syscall};

pub const ENTRIES: usize = 8;
/// An offset at which a read finds nothing.
pub const PAST_ANY_END: u64 = 1 << 62;

/// Usable only by the thread that made it. All zeroes is no ring.
#[derive(Clone, Copy)]
pub struct Ring {
    thread: i32,
    number: u32,
    rings: (*mut u8, usize),
    submissions: *mut io_uring_sqe,
    submission_tail: *const AtomicU32,
    completions: *const io_uring_cqe,
    completion_head: *const AtomicU32,
    completion_tail: *const AtomicU32,
}

fn map(ring: &Fd, length: usize, offset: u64) -> Option<*mut u8> {
    // SAFETY: a new mapping of the ring's own memory.
    unsafe {
        let address = mm::mmap(
            crate::placement::hint(length),
            length,
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::SHARED,
            ring,
            offset,
        )
        .ok()?;
        mm::madvise(address, length, Advice::LinuxDontFork).ok()?;
        Some(address.cast())
    }
}

impl Ring {
    pub const NONE: Self = Self {
        thread: 0,
        number: 0,
        rings: (ptr::null_mut(), 0),
        submissions: ptr::null_mut(),
        submission_tail: ptr::null(),
        completions: ptr::null(),
        completion_head: ptr::null(),
        completion_tail: ptr::null(),
    };

    /// `None` before Linux 6.1, and where io_uring is refused.
    pub fn new() -> Option<Self> {
        let mut params = uring::io_uring_params::default();
        params.flags = IoringSetupFlags::SINGLE_ISSUER | IoringSetupFlags::DEFER_TASKRUN;
        // SAFETY: no flag refers to another descriptor.
        let ring = Fd::own(unsafe { uring::io_uring_setup(ENTRIES as u32, &mut params) }.ok()?);
        if (params.sq_entries, params.cq_entries) != (ENTRIES as u32, 2 * ENTRIES as u32) {
            return None;
        }
        let length = (params.sq_off.array as usize + ENTRIES * 4)
            .max(params.cq_off.cqes as usize + 2 * ENTRIES * size_of::<io_uring_cqe>());
        let rings = map(&ring, length, uring::IORING_OFF_SQ_RING)?;
        let submissions = map(
            &ring,
            ENTRIES * size_of::<io_uring_sqe>(),
            uring::IORING_OFF_SQES,
        )?
        .cast();
        let at = |offset: u32| rings.wrapping_add(offset as usize);
        // An `io_uring_rsrc_update`: any free number, and the descriptor.
        let mut update = [u32::MAX, 0, ring.number() as u32, 0];
        // SAFETY: the array lies in the mapping, and the kernel reads one number and one update.
        unsafe {
            (0..ENTRIES).for_each(|entry| {
                at(params.sq_off.array)
                    .cast::<u32>()
                    .add(entry)
                    .write(entry as u32)
            });
            // One empty place for a file. Without it only `read_past_end` fails.
            let no_file = ptr::from_ref(&-1i32).cast();
            let _ =
                uring::io_uring_register(ring.as_fd(), IoringRegisterOp::RegisterFiles, no_file, 1);
            uring::io_uring_register(
                ring.as_fd(),
                IoringRegisterOp::RegisterRingFds,
                (&raw mut update).cast(),
                1,
            )
            .ok()?;
        }
        Some(Self {
            thread: rustix::thread::gettid().as_raw_pid(),
            number: update[0],
            rings: (rings, length),
            submissions,
            submission_tail: at(params.sq_off.tail).cast(),
            completions: at(params.cq_off.cqes).cast(),
            completion_head: at(params.cq_off.head).cast(),
            completion_tail: at(params.cq_off.tail).cast(),
        })
    }

    pub fn exists(&self) -> bool {
        self.thread != 0
    }

    pub fn is_another_threads(&self) -> bool {
        self.exists() && self.thread != rustix::thread::gettid().as_raw_pid()
    }

    /// # Safety
    /// The ring must exist, and no copy of it may be used again.
    pub unsafe fn unmap(&self) {
        // SAFETY: these are the ring's two mappings.
        unsafe {
            let _ = mm::munmap(self.rings.0.cast(), self.rings.1);
            let _ = mm::munmap(self.submissions.cast(), ENTRIES * size_of::<io_uring_sqe>());
        }
    }

    /// To another thread the number means no ring, or one of the program's.
    fn enter(&self, submit: usize, wait_for: usize) -> Result<usize, Errno> {
        if self.thread != rustix::thread::gettid().as_raw_pid() {
            return Err(Errno::BADF);
        }
        let flags = IoringEnterFlags::REGISTERED_RING | IoringEnterFlags::GETEVENTS;
        loop {
            // SAFETY: the number is our ring's, and `read`'s caller answers for what is queued.
            match unsafe {
                syscall(
                    libc::SYS_io_uring_enter,
                    [
                        self.number as usize,
                        submit,
                        wait_for,
                        flags.bits() as usize,
                        0,
                        0,
                    ],
                )
            } {
                // The process was stopped and continued.
                Err(Errno::INTR) => {}
                result => return result,
            }
        }
    }

    /// Starts a read. The descriptor and the list of parts may go once this returns.
    ///
    /// # Safety
    /// The ring must exist and have room, and if this returns true, the parts' memory is the kernel's
    /// until `tag` comes back.
    pub unsafe fn read(&self, file: BorrowedFd, parts: &[iovec], offset: u64, tag: usize) -> bool {
        let mut entry = io_uring_sqe {
            opcode: IoringOp::Readv,
            fd: file.as_raw_fd(),
            user_data: (tag as u64).into(),
            ..Default::default()
        };
        entry.off_or_addr2.off = offset;
        entry.addr_or_splice_off_in.addr =
            uring::io_uring_ptr::new(parts.as_ptr().cast_mut().cast());
        entry.len.len = parts.len() as u32;
        entry.op_flags.rw_flags = ReadWriteFlags::NOWAIT;
        // SAFETY: by the caller's word.
        unsafe { self.submit(entry) }
    }

    /// Opens a file outside the table of descriptors, where closing it drops no POSIX lock, and gives
    /// the error of a read that moves no data and may not wait. The ring must be empty.
    pub fn read_past_end(&self, path: &CStr, flags: OFlags) -> Option<Errno> {
        let entry = |opcode| io_uring_sqe {
            opcode,
            ..Default::default()
        };
        let [mut open, mut read, mut close] =
            [IoringOp::Openat2, IoringOp::Read, IoringOp::Close].map(entry);
        // A path that is not in memory would be left to a worker thread.
        let how = [
            (flags | OFlags::NOCTTY).bits().into(),
            0,
            (ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS).bits(),
        ];
        open.fd = libc::AT_FDCWD;
        open.addr_or_splice_off_in.addr = uring::io_uring_ptr::new(path.as_ptr().cast_mut().cast());
        open.off_or_addr2.off = &raw const how as u64;
        open.len.len = size_of_val(&how) as u32;
        open.splice_fd_in_or_file_index_or_addr_len.file_index = 1;
        read.flags = IoringSqeFlags::FIXED_FILE;
        read.off_or_addr2.off = PAST_ANY_END;
        read.len.len = 1;
        read.op_flags.rw_flags = ReadWriteFlags::NOWAIT;
        close.splice_fd_in_or_file_index_or_addr_len.file_index = 1;
        let run = |entry| {
            // SAFETY: the ring exists, the kernel copies the path and `how` at once, and the read has no buffer.
            let is_started = self.exists() && unsafe { self.submit(entry) };
            (is_started && self.collect(true))
                .then(|| self.next_finished())?
                .map(|(_, result)| result)
        };
        run(open).filter(|&result| result >= 0)?;
        let result = run(read);
        run(close);
        result
            .filter(|&result| result < 0)
            .map(|error| Errno::from_raw_os_error(-error))
    }

    /// # Safety
    /// The ring must exist and have room, and the entry must be valid.
    unsafe fn submit(&self, entry: io_uring_sqe) -> bool {
        // SAFETY: the pointers lie in the ring's mappings, and the kernel has consumed all earlier entries.
        unsafe {
            let tail = (*self.submission_tail).load(Relaxed);
            self.submissions.add(tail as usize % ENTRIES).write(entry);
            (*self.submission_tail).store(tail.wrapping_add(1), Release);
            let is_started = self.enter(1, 0) == Ok(1);
            if !is_started {
                (*self.submission_tail).store(tail, Release);
            }
            is_started
        }
    }

    /// Has the kernel post what has finished, waiting for one read if `wait`.
    pub fn collect(&self, wait: bool) -> bool {
        self.enter(0, wait.into()).is_ok()
    }

    /// The tag and result of a finished read.
    pub fn next_finished(&self) -> Option<(usize, i32)> {
        // SAFETY: the pointers are null or lie in the ring's mappings.
        unsafe {
            let head = self.completion_head.as_ref()?.load(Relaxed);
            if head == (*self.completion_tail).load(Acquire) {
                return None;
            }
            let entry = &*self.completions.add(head as usize % (2 * ENTRIES));
            let finished = (entry.user_data.u64_() as usize, entry.res);
            (*self.completion_head).store(head.wrapping_add(1), Release);
            Some(finished)
        }
    }
}
