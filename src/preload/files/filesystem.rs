//! Which filesystems the segment may hold files of, and which of their files it must leave alone.

use std::os::fd::BorrowedFd;

use once_cell::race::OnceNonZeroUsize;
use pcc_settings::{Settings, Syscalls};
use pcc_system::calls::stat_from;
use rustix::fs::{self, AtFlags, Stat, StatFs, Statx, StatxAttributes, StatxFlags};

use crate::runtime::config;
use crate::runtime::process::Host;

/// On the local ones every change moves ctime, and a read can wait for writers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Filesystem {
    #[default]
    Unsupported = 0,
    Ext4,
    Xfs,
    Btrfs,
    /// Its pages are cached under the lower file, out of `cachestat`'s sight.
    Overlay,
    Fuse,
    Nfs,
}

impl Filesystem {
    pub fn of(stat: &StatFs) -> Self {
        match stat.f_type {
            libc::EXT4_SUPER_MAGIC => Self::Ext4,
            libc::XFS_SUPER_MAGIC => Self::Xfs,
            libc::BTRFS_SUPER_MAGIC => Self::Btrfs,
            libc::OVERLAYFS_SUPER_MAGIC => Self::Overlay,
            libc::FUSE_SUPER_MAGIC => Self::Fuse,
            libc::NFS_SUPER_MAGIC => Self::Nfs,
            _ => Self::Unsupported,
        }
    }

    pub fn is_disk(self) -> bool {
        matches!(self, Self::Ext4 | Self::Xfs | Self::Btrfs)
    }

    /// A daemon or a server is behind it, which may be slow or dead.
    #[inline]
    pub fn is_remote(self) -> bool {
        matches!(self, Self::Fuse | Self::Nfs)
    }

    /// What it fetches is missing from a thread's count of its bytes from disk.
    #[inline]
    pub fn is_uncounted(self) -> bool {
        self == Self::Fuse || self == Self::Nfs && !is_linux_at_least(6, 3)
    }

    pub fn may_be_held(self, settings: &Settings) -> bool {
        match self {
            Self::Unsupported => false,
            Self::Fuse => settings.filesystems.fuse,
            Self::Nfs => settings.filesystems.nfs,
            _ => true,
        }
    }
}

/// A file's attributes, as the kernel remembers them.
pub struct Status {
    pub stat: Stat,
    /// It lacks the marks of a local filesystem, so `fstat` and `fstatfs` may wait for a daemon.
    pub may_be_remote: bool,
}

impl Status {
    /// Asks no daemon or server, unless `statx` is not to be had.
    pub fn of(file: BorrowedFd) -> Option<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let is_allowed = config::active().is_some_and(|it| it.syscalls != Syscalls::Basic);
        match is_allowed.then(|| fs::statx(file, c"", flags, StatxFlags::BASIC_STATS)) {
            Some(Ok(found)) => Some(Self {
                stat: stat_from(&found),
                may_be_remote: !found.stx_attributes_mask.contains(StatxAttributes::NODUMP),
            }),
            _ => fs::fstat(file).ok().map(|stat| Self {
                stat,
                may_be_remote: false,
            }),
        }
    }
}

/// `fstat` for a file that may be on any filesystem.
pub fn remembered_stat(file: BorrowedFd) -> Option<Stat> {
    Status::of(file).map(|status| status.stat)
}

const UNIQUE_MOUNT: StatxFlags = StatxFlags::from_bits_retain(0x4000);
const SUBVOLUME: StatxFlags = StatxFlags::from_bits_retain(0x8000);

/// What `statx` adds to `fstat`. All zeroes is nothing known.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// An id that no other mount gets before the next boot, from Linux 6.8.
    pub mount: u64,
    /// From Linux 6.10.
    pub subvolume: u64,
    /// The filesystem has said whether direct reads are real, from Linux 6.1.
    pub tells_of_direct_reads: bool,
    /// Stores reach it past the page cache (DAX), a direct read of it is really a buffered one, which
    /// cleans no dirty page (`data=journal`), or its clear text must not outlast its key.
    is_unusual: bool,
    /// It lacks the marks that a file on ext4, xfs or btrfs would have.
    is_off_disk: bool,
}

impl Traits {
    pub fn of(host: &Host, file: BorrowedFd) -> Self {
        let wanted = StatxFlags::DIOALIGN | UNIQUE_MOUNT | SUBVOLUME;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let is_allowed = host.settings.syscalls != Syscalls::Basic;
        match is_allowed.then(|| fs::statx(file, c"", flags, wanted)) {
            Some(Ok(stat)) => Self::in_status(&stat),
            _ => Self::default(),
        }
    }

    fn in_status(stat: &Statx) -> Self {
        let has = |field: StatxFlags| stat.stx_mask & field.bits() != 0;
        let is_buffered = has(StatxFlags::DIOALIGN) && stat.stx_dio_offset_align == 0;
        let unusual = StatxAttributes::DAX | StatxAttributes::ENCRYPTED;
        let like_btrfs = StatxAttributes::COMPRESSED | StatxAttributes::NODUMP;
        Self {
            mount: if has(UNIQUE_MOUNT) {
                stat.stx_mnt_id
            } else {
                0
            },
            subvolume: if has(SUBVOLUME) { stat.stx_subvol } else { 0 },
            tells_of_direct_reads: has(StatxFlags::DIOALIGN),
            is_unusual: is_buffered || stat.stx_attributes.intersects(unusual),
            is_off_disk: !has(StatxFlags::DIOALIGN)
                && !stat.stx_attributes_mask.contains(like_btrfs),
        }
    }

    /// Whether the segment may hold the file. An overlay passes on the word of the file below it.
    pub fn suit(&self, filesystem: Filesystem) -> bool {
        let has_foreign_layer =
            filesystem == Filesystem::Overlay && self.is_off_disk && is_linux_at_least(6, 1);
        !self.is_unusual && !has_foreign_layer
    }
}

pub fn is_linux_at_least(major: usize, minor: usize) -> bool {
    static RELEASE: OnceNonZeroUsize = OnceNonZeroUsize::new();
    let ask = || release_number(rustix::system::uname().release().to_bytes());
    let release = RELEASE.get_or_init(|| std::num::NonZero::<usize>::MIN.saturating_add(ask()));
    release.get() > major * 1000 + minor
}

fn release_number(release: &[u8]) -> usize {
    let mut numbers = release
        .split(|byte| !byte.is_ascii_digit())
        .map(|digits| str::from_utf8(digits).ok()?.parse::<u16>().ok());
    let mut next = || numbers.next().flatten().map_or(0, usize::from);
    next() * 1000 + next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dax_encrypted_and_buffered_files_do_not_suit() {
        let suits = |attributes, alignment| {
            let mut stat = fs::statx(fs::CWD, c".", AtFlags::empty(), StatxFlags::INO).unwrap();
            stat.stx_mask |= StatxFlags::DIOALIGN.bits();
            (stat.stx_attributes, stat.stx_dio_offset_align) = (attributes, alignment);
            Traits::in_status(&stat).suit(Filesystem::Ext4)
        };
        assert!(suits(StatxAttributes::empty(), 512));
        assert!(!suits(StatxAttributes::empty(), 0));
        assert!(!suits(StatxAttributes::DAX, 512));
        assert!(!suits(StatxAttributes::ENCRYPTED, 512));
    }

    #[test]
    fn a_release_is_known_by_its_first_two_numbers() {
        let releases = ["5.15.0-91-generic", "6.12.48+deb13", "6.13", "7.0.0", ""];
        assert_eq!(
            releases.map(|release| release_number(release.as_bytes())),
            [5015, 6012, 6013, 7000, 0]
        );
    }
}
