//! Which filesystems are cached, and how far their change times can be trusted.

use std::os::fd::BorrowedFd;

use once_cell::race::OnceBool;
use pcc_cache::Stamp;
use pcc_system::clock::{MILLISECOND, file_time_ns};

/// Local filesystems on which every change moves ctime, and a read can wait for writers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Filesystem {
    #[default]
    Unsupported = 0,
    /// ext4, xfs or btrfs.
    Disk,
    /// Its pages are cached under the lower file, out of `cachestat`'s sight.
    Overlay,
}

impl Filesystem {
    pub fn of(file: BorrowedFd) -> Self {
        match rustix::fs::fstatfs(file).map(|stat| stat.f_type) {
            Ok(libc::EXT4_SUPER_MAGIC | libc::XFS_SUPER_MAGIC | libc::BTRFS_SUPER_MAGIC) => {
                Filesystem::Disk
            }
            Ok(libc::OVERLAYFS_SUPER_MAGIC) => Filesystem::Overlay,
            _ => Filesystem::Unsupported,
        }
    }

    /// Whether the next change to the file is sure to get another ctime than this one.
    pub fn will_show_change(self, stamp: &Stamp) -> bool {
        static FINE: OnceBool = OnceBool::new();
        let age = age_ns(stamp);
        if stamp.ctime_ns % (1000 * MILLISECOND) == 0 {
            // Small ext4 inodes keep whole seconds.
            return !(-2000 * MILLISECOND..2000 * MILLISECOND).contains(&age);
        }
        // A ctime far ahead of the clock will not come again before the clock gets there.
        !(-2000 * MILLISECOND..=0).contains(&age)
            || self == Filesystem::Disk
                && FINE.get_or_init(|| has_fine_times(rustix::system::uname().release().to_bytes()))
    }
}

/// How long ago the file changed.
pub fn age_ns(stamp: &Stamp) -> i64 {
    file_time_ns().saturating_sub(stamp.ctime_ns)
}

/// From Linux 6.13, a change after an `fstat` gets a finer ctime than the tick's.
fn has_fine_times(release: &[u8]) -> bool {
    let mut numbers = release
        .split(|byte| !byte.is_ascii_digit())
        .map(|digits| str::from_utf8(digits).ok()?.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(6), Some(13))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_fine_from_linux_6_13() {
        let releases = [
            "5.15.0-91-generic",
            "6.8.0",
            "6.12.48+deb13",
            "6.13",
            "6.18.4-x",
            "7.0.0",
            "",
        ];
        assert_eq!(
            releases.map(|release| has_fine_times(release.as_bytes())),
            [false, false, false, true, true, true, false]
        );
    }

    #[test]
    fn a_coarse_ctime_is_not_trusted_within_its_tick() {
        let changed = |ctime_ns| {
            Filesystem::Overlay.will_show_change(&Stamp {
                ctime_ns,
                ..Stamp::default()
            })
        };
        let (now, second) = (file_time_ns(), 1000 * MILLISECOND);
        assert!(!changed((now + second) | 1));
        assert!(changed((now - second) | 1));
        assert!(!changed(now / second * second));
        assert!(changed((now / second - 3) * second));
    }
}
