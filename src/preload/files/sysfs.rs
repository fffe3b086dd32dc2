//! What `/sys` and `/proc` show of a mounted filesystem. Call on our own stack.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};

use pcc_system::calls::{Fd, filesystem_id};
use pcc_system::hash::mix;
use pcc_system::text::Text;
use rustix::fs::{self, CWD, OFlags, RawDir, StatFs};
use rustix::io::{self, Errno};

use super::filesystem::Filesystem;

/// An error, such as a lack of descriptors, that may be gone at the next tick.
pub struct Passing;

/// Opens one of the kernel's own files, which a sandbox may have hidden.
pub fn open_if_shown(path: &CStr) -> Result<Option<Fd>, Passing> {
    match Fd::open(path, OFlags::RDONLY) {
        Err(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Err(Passing),
        opened => Ok(opened.ok()),
    }
}

/// The start of such a file, or nothing.
pub fn read_if_shown<'a>(path: &CStr, buffer: &'a mut [u8]) -> Result<&'a [u8], Passing> {
    let length = open_if_shown(path)?.and_then(|file| io::read(file, &mut *buffer).ok());
    Ok(buffer.get(..length.unwrap_or(0)).unwrap_or_default())
}

fn device_folder(device: u32) -> Text<64> {
    let (major, minor) = (fs::major(device.into()), fs::minor(device.into()));
    let mut folder = Text::default();
    folder.print(format_args!("/sys/dev/block/{major}:{minor}"));
    folder
}

/// `before`, the kernel's name for a block device, and `after`.
fn path_with_name(before: &[u8], device: u32, after: &[u8]) -> Option<Text<128>> {
    let mut buffer = [MaybeUninit::uninit(); 512];
    let (target, _) = fs::readlinkat_raw(CWD, device_folder(device).path(), &mut buffer).ok()?;
    let mut path = Text::of(before);
    path.push(target.rsplit(|&byte| byte == b'/').next()?)
        .push(after);
    Some(path)
}

/// btrfs names its folder by its UUID, whose first and third words make the first of `f_fsid`.
fn btrfs_folder(id: [u32; 2]) -> Result<Option<u64>, Passing> {
    let Some(folder) = open_if_shown(c"/sys/fs/btrfs")? else {
        return Ok(None);
    };
    let mut buffer = [MaybeUninit::uninit(); 2048];
    let (mut entries, mut found) = (RawDir::new(folder, &mut buffer), None);
    while let Some(Ok(entry)) = entries.next() {
        let digits = entry.file_name().to_bytes().iter();
        let uuid = digits
            .filter_map(|&digit| char::from(digit).to_digit(16))
            .fold(0u128, |uuid, digit| uuid << 4 | u128::from(digit));
        if (uuid >> 96) as u32 ^ (uuid >> 32) as u32 == id[0] {
            found = Some(mix(found.unwrap_or(0) ^ entry.ino()));
        }
    }
    Ok(found)
}

/// Names a mounted ext4, xfs or btrfs within this boot. sysfs does not reuse inode numbers.
pub fn superblock(stat: &StatFs, device: u32) -> Result<Option<u64>, Passing> {
    let id = filesystem_id(stat);
    let inode_in = |folder| {
        Some(
            fs::stat(path_with_name(folder, device, b"")?.path())
                .ok()?
                .st_ino,
        )
    };
    let folder = match Filesystem::of(stat) {
        Filesystem::Ext4 => inode_in(b"/sys/fs/ext4/"),
        Filesystem::Xfs => inode_in(b"/sys/fs/xfs/"),
        Filesystem::Btrfs => btrfs_folder(id)?,
        _ => None,
    };
    Ok(folder.map(|folder| mix(mix(folder) ^ u64::from(id[1]))))
}

/// Whether the whole filesystem is seen to journal its data, or to be on a device that allows DAX.
pub fn is_unusual(filesystem: Filesystem, device: u32) -> Result<bool, Passing> {
    let mut buffer = [0; 1024];
    if filesystem == Filesystem::Ext4
        && let Some(path) = path_with_name(b"/proc/fs/ext4/", device, b"/options")
    {
        let mut options = read_if_shown(path.path(), &mut buffer)?.split(|&byte| byte == b'\n');
        if options.any(|option| option == b"data=journal") {
            return Ok(true);
        }
    }
    // A partition's queue is its disk's.
    for name in [&b"/queue/dax"[..], b"/../queue/dax"] {
        if read_if_shown(device_folder(device).push(name).path(), &mut buffer)? == b"1\n" {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Names a mounted FUSE or NFS within this boot: each has a folder for its writeback.
pub fn remote_superblock(device: u32) -> Option<u64> {
    let (major, minor) = (fs::major(device.into()), fs::minor(device.into()));
    let mut folder = Text::<64>::default();
    folder.print(format_args!("/sys/class/bdi/{major}:{minor}"));
    Some(mix(fs::stat(folder.path()).ok()?.st_ino))
}

/// Room for the 128 layers of a container image.
pub const LINE_BYTES: usize = 24 << 10;

/// The line in `mountinfo` of the mount that a file was opened through.
pub fn mount_line<'a>(file: BorrowedFd, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>, Passing> {
    let mut path = Text::<48>::default();
    path.print(format_args!(
        "/proc/thread-self/fdinfo/{}",
        file.as_raw_fd()
    ));
    let mut lines = read_if_shown(path.path(), buffer)?.split(|&byte| byte == b'\n');
    let Some(id) = lines.find_map(|line| line.strip_prefix(b"mnt_id:\t")) else {
        return Ok(None);
    };
    let mut start = Text::<16>::of(id);
    let mounts = open_if_shown(c"/proc/thread-self/mountinfo")?;
    Ok(mounts.and_then(|mounts| {
        find_line(start.push(b" ").bytes(), buffer, |free| {
            io::read(&mounts, free).unwrap_or(0)
        })
    }))
}

/// The first line that has this start. Lines that do not fit the buffer are passed over.
fn find_line<'a>(
    start: &[u8],
    buffer: &'a mut [u8],
    mut read: impl FnMut(&mut [u8]) -> usize,
) -> Option<&'a [u8]> {
    let (mut from, mut to, mut is_cut) = (0, 0, false);
    loop {
        if let Some(length) = buffer[from..to].iter().position(|&byte| byte == b'\n') {
            if !is_cut && buffer[from..to].starts_with(start) {
                return Some(&buffer[from..from + length]);
            }
            (from, is_cut) = (from + length + 1, false);
            continue;
        }
        buffer.copy_within(from..to, 0);
        (from, to) = (0, to - from);
        if to == buffer.len() {
            (to, is_cut) = (0, true);
        }
        // Each further line costs the kernel time, and the root's comes first.
        let end = buffer.len().min(to + 1024);
        to += Some(read(&mut buffer[to..end])).filter(|&length| length > 0)?;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_line_is_found_past_one_that_is_too_long() {
        let find = |start: &str| {
            let mut text = &b"1 a\n2 bbbbbb3 x\n31 c\n3 d\n"[..];
            find_line(start.as_bytes(), &mut [0; 8], |free| {
                text.read(free).unwrap()
            })
            .map(<[u8]>::to_vec)
        };
        assert_eq!(find("3 "), Some(b"3 d".to_vec()));
        assert_eq!([find("2 "), find("4 ")], [None, None]);
    }
}
