//! Which filesystems the segment may hold files of, and which of their files it must leave alone.

use std::os::fd::BorrowedFd;

use once_cell::race::OnceNonZeroUsize;
use pcc_settings::Syscalls;
use rustix::fs::{self, AtFlags, StatFs, StatxAttributes, StatxFlags};

use crate::runtime::process::Host;

/// Local filesystems on which every change moves ctime, and a read can wait for writers.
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
}

impl Filesystem {
    pub fn of(stat: &StatFs) -> Self {
        match stat.f_type {
            libc::EXT4_SUPER_MAGIC => Self::Ext4,
            libc::XFS_SUPER_MAGIC => Self::Xfs,
            libc::BTRFS_SUPER_MAGIC => Self::Btrfs,
            libc::OVERLAYFS_SUPER_MAGIC => Self::Overlay,
            _ => Self::Unsupported,
        }
    }

    pub fn is_disk(self) -> bool {
        matches!(self, Self::Ext4 | Self::Xfs | Self::Btrfs)
    }
}

/// What `statx` adds to `fstat`. All zeroes is nothing known.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// An id that no other mount gets before the next boot, from Linux 6.8.
    pub mount: u64,
    /// From Linux 6.10.
    pub subvolume: u64,
    /// The filesystem has said whether direct reads are real, from Linux 6.1.
    pub tells_of_direct_reads: bool,
    /// Stores reach it past the page cache, or a direct read of it is really a buffered one, which
    /// cleans no dirty page: DAX, `data=journal`, most encryption.
    is_unusual: bool,
    /// It lacks the marks that a file on ext4, xfs or btrfs would have.
    is_off_disk: bool,
}

impl Traits {
    pub fn of(host: &Host, file: BorrowedFd) -> Self {
        const UNIQUE_MOUNT: StatxFlags = StatxFlags::from_bits_retain(0x4000);
        const SUBVOLUME: StatxFlags = StatxFlags::from_bits_retain(0x8000);
        let wanted = StatxFlags::DIOALIGN | UNIQUE_MOUNT | SUBVOLUME;
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let is_allowed = host.settings.syscalls != Syscalls::Basic;
        let Some(Ok(stat)) = is_allowed.then(|| fs::statx(file, c"", flags, wanted)) else {
            return Self::default();
        };
        let has = |field: StatxFlags| stat.stx_mask & field.bits() != 0;
        let is_buffered = match has(StatxFlags::DIOALIGN) {
            true => stat.stx_dio_offset_align == 0,
            false => stat.stx_attributes.contains(StatxAttributes::ENCRYPTED),
        };
        let like_btrfs = StatxAttributes::COMPRESSED | StatxAttributes::NODUMP;
        Self {
            mount: if has(UNIQUE_MOUNT) {
                stat.stx_mnt_id
            } else {
                0
            },
            subvolume: if has(SUBVOLUME) { stat.stx_subvol } else { 0 },
            tells_of_direct_reads: has(StatxFlags::DIOALIGN),
            is_unusual: is_buffered || stat.stx_attributes.contains(StatxAttributes::DAX),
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
    fn a_release_is_known_by_its_first_two_numbers() {
        let releases = ["5.15.0-91-generic", "6.12.48+deb13", "6.13", "7.0.0", ""];
        assert_eq!(
            releases.map(|release| release_number(release.as_bytes())),
            [5015, 6012, 6013, 7000, 0]
        );
    }
}
