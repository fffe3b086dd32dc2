//! Making sure that no write to a file is under way, without waiting for one.
//!
//! A buffered write moves ctime when it starts, and holds the inode's lock until it ends. On xfs every
//! read waits for that lock. On ext4 a direct read with `RWF_NOWAIT` tries it, and fails if it is
//! taken. btrfs and overlays offer no such try: there a fill waits for a write that has been under
//! way for over a second, which is better than keeping the bytes that it is about to replace.

use std::os::fd::{AsFd, BorrowedFd};

use pcc_cache::counters::Bypass;
use pcc_settings::Settings;
use pcc_system::ring::{PAST_ANY_END, Ring};
use pcc_system::text::PathText;
use rustix::fs::{self, SeekFrom};
use rustix::io::{Errno, IoSliceMut, ReadWriteFlags, preadv2};

use super::source::{direct_flags, open_direct};
use crate::files::descriptor::{Descriptor, with_path};
use crate::files::filesystem::{Filesystem, is_linux_at_least};
use pcc_system::clock::MILLISECOND;
use pcc_system::locks::may_be_leased;

/// A write that began longer ago is too rare to pay a try for, at every file that is opened.
const LONGEST_WRITE: i64 = 3_600_000 * MILLISECOND;

/// Succeeds if every write that began before the descriptor's stamp was taken has ended.
pub fn rule_out(
    settings: &Settings,
    descriptor: &mut Descriptor,
    ring: impl FnOnce() -> Option<Ring>,
) -> Result<(), Bypass> {
    if descriptor.has_no_writer || descriptor.filesystem == Filesystem::Xfs {
        return Ok(());
    }
    let is_busy = descriptor.filesystem == Filesystem::Ext4
        && descriptor.stamp.age_ns() < LONGEST_WRITE
        && try_lock(settings, descriptor, ring) == Some(Errno::AGAIN);
    descriptor.has_no_writer = !is_busy && wait_for_writers(descriptor.file());
    descriptor
        .has_no_writer
        .then_some(())
        .ok_or(Bypass::Changing)
}

/// The error of a direct read that asks the disk for nothing.
fn try_lock(
    settings: &Settings,
    descriptor: &Descriptor,
    ring: impl FnOnce() -> Option<Ring>,
) -> Option<Errno> {
    if let Ok(direct) = open_direct(settings, descriptor) {
        let mut byte = [0];
        let parts = &mut [IoSliceMut::new(&mut byte)];
        return preadv2(direct.as_fd(), parts, PAST_ANY_END, ReadWriteFlags::NOWAIT).err();
    }
    // Earlier kernels hold a ring's file for a second after it is closed.
    if !is_linux_at_least(6, 5) || may_be_leased(descriptor.file()) {
        return None;
    }
    let (ring, flags) = (ring()?, direct_flags(descriptor.file())?);
    let path = with_path(descriptor.file(), PathText::of)?;
    // The name may be a device's by now.
    fs::lstat(path.path())
        .ok()
        .filter(|stat| descriptor.is_described_by(stat))?;
    ring.read_past_end(path.path(), flags)
}

/// Returns once the writes that had begun have ended. Seeking data takes the inode's lock, and past
/// the end of the file it fails, without moving the offset.
fn wait_for_writers(file: BorrowedFd) -> bool {
    fs::seek(file, SeekFrom::Data(i64::MAX as u64)) == Err(Errno::NXIO)
}
