//! FUSE and NFS: knowing them without a question to the daemon, and the versions of their files.
//!
//! Their attributes are fetched once for each opening, and after that taken from the kernel's memory:
//! close-to-open coherence. A daemon may make up inode numbers and either of the two times, so a
//! version also has the file's path, and both times.

use std::os::fd::BorrowedFd;

use pcc_cache::{Instance, Stamp};
use pcc_system::calls::{borrow, each_of_few_descriptors, stat_from};
use pcc_system::clock::nanoseconds;
use pcc_system::hash::mix;
use rustix::fs::{self, AtFlags, FileType, OFlags, Stat, StatxFlags};

use super::filesystem::{Filesystem, Status};
use super::sysfs::{LINE_BYTES, mount_line};

/// The file's filesystem, unless `fstatfs` must be asked. Call on our own stack.
pub fn filesystem(file: BorrowedFd) -> Option<Filesystem> {
    filesystem_in(mount_line(file, &mut [0; LINE_BYTES]).ok()??)
}

fn filesystem_in(line: &[u8]) -> Option<Filesystem> {
    let fields = line.split(|&byte| byte == b' ');
    let kind = fields.skip_while(|&field| field != b"-").nth(1)?;
    match kind.split(|&byte| byte == b'.').next()? {
        b"fuse" | b"fuseblk" | b"virtiofs" => Some(Filesystem::Fuse),
        b"nfs" | b"nfs4" => Some(Filesystem::Nfs),
        b"ext2" | b"ext3" | b"ext4" | b"xfs" | b"btrfs" | b"overlay" => None,
        _ => Some(Filesystem::Unsupported),
    }
}

/// Whether closing a copy of some descriptor would reach a daemon or a server. That may wait for ever,
/// and an object store's daemon takes it for the end of an upload. Call on our own stack.
pub fn would_hear_of_copies() -> bool {
    let is_heard = |file: BorrowedFd| {
        Status::of(file).filter(|status| {
            status.may_be_remote && FileType::from_raw_mode(status.stat.st_mode).is_file()
        })?;
        let is_written =
            || fs::fcntl_getfl(file).is_ok_and(|flags| flags.intersects(OFlags::ACCMODE));
        let filesystem = filesystem(file)?;
        (filesystem == Filesystem::Fuse || filesystem == Filesystem::Nfs && is_written())
            .then_some(())
    };
    each_of_few_descriptors(|number| is_heard(borrow(number)).is_none().then_some(())).is_none()
}

/// Asks the daemon or the server. This waits as a read would, so signals must not be blocked.
pub fn fetch_stat(file: BorrowedFd) -> Option<Stat> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let found = fs::statx(file, c"", flags, StatxFlags::BASIC_STATS).ok()?;
    Some(stat_from(&found))
}

/// `origin` names the mounted filesystem and the file's path in it.
pub fn stamp(stat: &Stat, origin: u64) -> Stamp {
    let plain = Stamp::from(stat);
    let mtime_ns = nanoseconds(stat.st_mtime, stat.st_mtime_nsec as i64);
    Stamp {
        ctime_ns: plain.ctime_ns.max(mtime_ns),
        instance: Instance::from_hash(mix(mix(origin ^ mtime_ns as u64) ^ plain.ctime_ns as u64)),
        ..plain
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_known_by_its_type_and_not_by_its_names() {
        let of = |kind: &str| {
            let line = format!("9 1 0:5 /nfs /fuse rw shared:1 - {kind} fuse rw");
            filesystem_in(line.as_bytes())
        };
        assert_eq!(of("fuse.sshfs"), Some(Filesystem::Fuse));
        assert_eq!(of("nfs4"), Some(Filesystem::Nfs));
        assert_eq!(of("fusectl"), Some(Filesystem::Unsupported));
        assert_eq!(of("xfs"), None);
    }
}
