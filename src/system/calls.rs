//! Calls that go straight to the kernel: they reach no hook, set no `errno` and are no
//! cancellation points.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fmt;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, RawFd};

use rustix::fs::{Mode, OFlags, RawDir};
use rustix::io::{self, Errno};

/// A descriptor that closes without libc, which `OwnedFd` does not.
pub struct Fd(RawFd);

impl Fd {
    /// Opens for the length of one call. A file that this creates is its user's alone.
    pub fn open(path: &CStr, flags: OFlags) -> io::Result<Self> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
        rustix::fs::openat(rustix::fs::CWD, path, flags, Mode::RUSR | Mode::WUSR).map(Self::own)
    }

    pub fn own(descriptor: impl IntoRawFd) -> Self {
        Self(descriptor.into_raw_fd())
    }

    pub fn number(&self) -> RawFd {
        self.0
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open until `self` is dropped.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        // SAFETY: we own the descriptor, and this is its only close.
        unsafe { io::close(self.0) }
    }
}

/// Makes a system call that `rustix` does not offer.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline]
pub unsafe fn syscall(number: i64, arguments: [usize; 6]) -> io::Result<usize> {
    let result: isize;
    // SAFETY: the x86-64 system call convention; the caller answers for the arguments.
    unsafe {
        std::arch::asm!("syscall",
            inlateout("rax") number as isize => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    match result {
        -4095..0 => Err(Errno::from_raw_os_error(-result as i32)),
        _ => Ok(result as usize),
    }
}

/// Reads as much of a small text file as fits.
pub fn read_text<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a str> {
    let length = io::read(Fd::open(path, OFlags::RDONLY).ok()?, &mut *buffer).ok()?;
    Some(buffer.get(..length)?.utf8_chunks().next()?.valid())
}

/// Calls `visit` for each of the calling thread's descriptors. `None` if it or the listing fails.
pub fn each_descriptor(mut visit: impl FnMut(RawFd) -> Option<()>) -> Option<()> {
    let folder = Fd::open(c"/proc/thread-self/fd", OFlags::RDONLY | OFlags::DIRECTORY).ok()?;
    let (own, mut buffer) = (folder.number(), [MaybeUninit::uninit(); 1024]);
    let mut entries = RawDir::new(folder, &mut buffer);
    while let Some(entry) = entries.next() {
        let name = entry.ok()?.file_name().to_str().ok()?.parse().ok();
        if let Some(number) = name.filter(|&number| number != own) {
            visit(number)?;
        }
    }
    Some(())
}

/// The same, but `None` also for a server with thousands, which must not pay for a look at each.
pub fn each_of_few_descriptors(mut visit: impl FnMut(RawFd) -> Option<()>) -> Option<()> {
    let mut allowance = 0..1024;
    each_descriptor(|number| allowance.next().and_then(|_| visit(number)))
}

/// Whether the byte may be written to. The kernel adds zero to its word, which faults nobody.
pub fn is_writable(byte: *const u8) -> bool {
    const ADD_ZERO: usize = (libc::FUTEX_OP_ADD as usize) << 28;
    let (word, operation) = (
        byte as usize & !3,
        libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG,
    );
    // SAFETY: no value changes, and the kernel checks the address.
    unsafe {
        syscall(
            libc::SYS_futex,
            [word, operation as usize, 0, 0, word, ADD_ZERO],
        )
    }
    .is_ok()
}

/// An error in words, without `strerror`, which may allocate and open locale files.
pub struct Cause(pub Errno);

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self.0 {
            Errno::NOENT => "no such file or directory",
            Errno::NOTDIR => "not a directory",
            Errno::ISDIR => "is a directory",
            Errno::ACCESS => "permission denied",
            Errno::PERM => "operation not permitted",
            Errno::NOSPC => "no space left on device",
            Errno::DQUOT => "disk quota exceeded",
            Errno::ROFS => "read-only file system",
            Errno::NOMEM => "out of memory",
            Errno::MFILE | Errno::NFILE => "too many open files",
            Errno::FBIG => "file too large",
            Errno::OPNOTSUPP => "operation not supported",
            other => return write!(out, "error {}", other.raw_os_error()),
        })
    }
}

/// One of the program's descriptors.
#[inline]
pub fn borrow(number: RawFd) -> BorrowedFd<'static> {
    // SAFETY: the number is the program's to keep open, and calls on a closed one only fail.
    unsafe { BorrowedFd::borrow_raw(if number < 0 { i32::MAX } else { number }) }
}

/// The two words of `f_fsid`, which `rustix` keeps to itself.
pub fn filesystem_id(stat: &rustix::fs::StatFs) -> [u32; 2] {
    // SAFETY: the field is the kernel's pair of integers.
    unsafe { std::mem::transmute(stat.f_fsid) }
}

/// What `fstat` would have made of these attributes, as far as pcc looks at it.
pub fn stat_from(found: &rustix::fs::Statx) -> rustix::fs::Stat {
    // SAFETY: it consists of integers.
    let mut stat: rustix::fs::Stat = unsafe { std::mem::zeroed() };
    stat.st_dev = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
    (stat.st_ino, stat.st_uid) = (found.stx_ino, found.stx_uid);
    (stat.st_mode, stat.st_nlink) = (found.stx_mode.into(), found.stx_nlink.into());
    (stat.st_size, stat.st_blocks) = (found.stx_size as i64, found.stx_blocks as i64);
    (stat.st_ctime, stat.st_ctime_nsec) = (found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec.into());
    (stat.st_mtime, stat.st_mtime_nsec) = (found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec.into());
    stat
}

/// Differs between any two living threads of a process.
#[inline]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: on x86-64 a thread's control block starts with its own address.
    unsafe {
        std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags))
    };
    pointer
}
