//! Whether the program about to be started is a 32-bit one, whose loader would complain of us.

use std::ffi::{CStr, c_int};
use std::os::fd::BorrowedFd;

use once_cell::race::OnceBool;
use pcc_settings::Syscalls;
use pcc_system::calls::{Fd, borrow, each_of_few_descriptors, stat_from, syscall};
use pcc_system::text::PathText;
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, Stat, StatxFlags, fcntl_getfl, fstat, openat, statat, statx,
};
use rustix::io::{self, pread};

use crate::runtime::config;

/// As the kernel follows no more.
const MAX_INTERPRETERS: u32 = 4;

/// How a call names a program.
#[derive(Clone, Copy)]
pub enum Program<'a> {
    /// A path from a folder's descriptor, or with no path the descriptor's own file.
    At(c_int, &'a CStr),
    /// A name to look for in `PATH`.
    Named(&'a CStr),
}

/// Asks for the real user, and so like `exec` forgets capabilities that were kept.
pub fn access(path: &CStr, mode: c_int) -> io::Result<usize> {
    let (folder, path) = (libc::AT_FDCWD as usize, path.as_ptr() as usize);
    // SAFETY: the path is a C string.
    unsafe { syscall(libc::SYS_faccessat, [folder, path, mode as usize, 0, 0, 0]) }
}

impl Program<'_> {
    pub fn is_32_bit(self, search_path: impl FnOnce() -> &'static [u8]) -> bool {
        // Most machines cannot run one, and there no file need be opened.
        static HAS_LOADER: OnceBool = OnceBool::new();
        HAS_LOADER.get_or_init(|| access(c"/lib/ld-linux.so.2", libc::F_OK).is_ok())
            && match self {
                Self::At(folder, path) => is_32_bit(folder, path, MAX_INTERPRETERS),
                Self::Named(name) if name.to_bytes().contains(&b'/') => {
                    is_32_bit(libc::AT_FDCWD, name, MAX_INTERPRETERS)
                }
                Self::Named(name) => search(name, search_path()),
            } == Some(true)
    }
}

#[inline(never)]
fn search(name: &CStr, folders: &[u8]) -> Option<bool> {
    let mut path = PathText::default();
    folders.split(|&byte| byte == b':').find_map(|folder| {
        let folder = if folder.is_empty() { b"." } else { folder };
        path.truncate(0).push(folder).push(b"/");
        access(path.push(name.to_bytes()).path(), libc::X_OK).ok()?;
        is_32_bit(libc::AT_FDCWD, path.path(), MAX_INTERPRETERS)
    })
}

fn remembered_stat(file: BorrowedFd) -> io::Result<Stat> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    match config::active().is_some_and(|it| it.syscalls != Syscalls::Basic) {
        true => statx(file, c"", flags, StatxFlags::INO).map(|found| stat_from(&found)),
        false => Err(io::Errno::NOSYS),
    }
    .or_else(|_| fstat(file))
}

/// Closing a second descriptor would drop the process's locks, and scripts do lock themselves. The
/// outer `None` is for not knowing.
#[inline(never)]
fn descriptor_of(file: &Stat) -> Option<Option<BorrowedFd<'static>>> {
    let mut found = None;
    let listed = each_of_few_descriptors(|number| {
        let open = borrow(number);
        let is_it = |open: Stat| (open.st_dev, open.st_ino) == (file.st_dev, file.st_ino);
        if remembered_stat(open).is_ok_and(is_it)
            && fcntl_getfl(open).is_ok_and(|flags| !flags.contains(OFlags::PATH))
        {
            found = Some(open);
        }
        found.is_none().then_some(())
    });
    (found.is_some() || listed.is_some()).then_some(found)
}

/// `None` if the path names no regular file.
#[inline(never)]
fn is_32_bit(folder: c_int, path: &CStr, interpreters: u32) -> Option<bool> {
    let folder = match folder {
        libc::AT_FDCWD => rustix::fs::CWD,
        number => borrow(number),
    };
    let stat = statat(folder, path, AtFlags::EMPTY_PATH).ok()?;
    FileType::from_raw_mode(stat.st_mode)
        .is_file()
        .then_some(())?;
    let mut start = [0u8; 257];
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let open = if path.is_empty() {
        Some(folder)
    } else {
        match descriptor_of(&stat) {
            Some(open) => open,
            None => return Some(false),
        }
    };
    let _ = match open {
        Some(file) => pread(file, &mut start[..256], 0),
        None => openat(folder, path, flags, Mode::empty())
            .and_then(|file| pread(Fd::own(file), &mut start[..256], 0)),
    };
    let [b'#', b'!', line @ ..] = &mut start else {
        return Some(start.starts_with(b"\x7fELF\x01"));
    };
    let first = line.iter().position(|byte| !b" \t".contains(byte))?;
    let line = &mut line[first..];
    *line.iter_mut().find(|byte| b" \t\n\0".contains(byte))? = 0;
    let interpreter = CStr::from_bytes_until_nul(line).ok()?;
    is_32_bit(libc::AT_FDCWD, interpreter, interpreters.checked_sub(1)?)
}
