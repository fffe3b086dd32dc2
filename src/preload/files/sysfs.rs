//! What `/sys` and `/proc` show of a mounted filesystem. Call on our own stack.

use std::ffi::CStr;
use std::mem::MaybeUninit;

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
