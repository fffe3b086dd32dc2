//! Telling a filesystem from the others that have had its device number.
//!
//! Images on one loop device, overlays and btrfs snapshots repeat each other's device, inode, size
//! and ctime. So a file's version also has its filesystem's *instance*, a hash of the boot and of:
//!
//! | filesystem | what is new each time that it is mounted |
//! |---|---|
//! | ext4, xfs, btrfs | the inode of its folder in `/sys/fs`, which all its bind mounts share |
//! | those without `/sys`; overlays | the mount's unique id, from Linux 6.8 |
//! | FUSE, NFS | the inode of its folder in `/sys/class/bdi`, or else the mount's unique id |
//! | overlays before that | their options, and the instances of their layers |
//!
//! `f_fsid` adds the subvolume. Where none of these is to be had, the segment is not used.

use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pcc_settings::{Scope, Settings};
use pcc_system::calls::filesystem_id;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::hash::{mix, mix_bytes};
use pcc_system::text::PathText;
use rustix::fs;

use super::filesystem::{Filesystem, Status, Traits};
use super::sysfs::{Passing, is_unusual, read_if_shown, remote_superblock, superblock};
use super::{overlay, remote};
use crate::runtime::process::Host;

/// `None` if the boot is unknown, and the segment may be older.
fn boot(settings: &Settings) -> Result<Option<u64>, Passing> {
    static BOOT: AtomicU64 = AtomicU64::new(0);
    if BOOT.load(Relaxed) == 0 {
        let mut buffer = [0; 64];
        let id = read_if_shown(c"/proc/sys/kernel/random/boot_id", &mut buffer)?;
        let is_in_memory = || {
            let folder = fs::statfs(PathText::of(settings.dir).path());
            settings.scope == Scope::Process
                || folder.is_ok_and(|folder| folder.f_type == libc::TMPFS_MAGIC)
        };
        if id.is_empty() && !is_in_memory() {
            return Ok(None);
        }
        BOOT.store(mix_bytes(0, id) | 1, Relaxed);
    }
    Ok(Some(BOOT.load(Relaxed)))
}

/// What was found out about one device. All zeroes is no device.
#[derive(Clone, Copy, Default)]
struct Volume {
    device: u32,
    traits: Traits,
    filesystem: Filesystem,
    /// `None` if the segment must not hold its files.
    name: Option<std::num::NonZero<u64>>,
    examined: Tick,
    /// No other filesystem can be mistaken for it, however much later.
    is_lasting: bool,
    /// It is the process's root, which cannot be unmounted.
    is_root: bool,
}

fn is_root(device: u32) -> bool {
    fs::stat(c"/").is_ok_and(|root| root.st_dev == u64::from(device))
}

impl Volume {
    fn is_of(&self, device: u32, traits: &Traits) -> bool {
        let marks =
            |traits: &Traits| (traits.mount, traits.subvolume, traits.tells_of_direct_reads);
        self.device == device && marks(&self.traits) == marks(traits)
    }

    /// Call on our own stack.
    fn find_name(&self, settings: &Settings, file: BorrowedFd) -> Result<Option<u64>, Passing> {
        let (device, traits) = (self.device, &self.traits);
        let Some(boot) = boot(settings)? else {
            return Ok(None);
        };
        let by_mount = (traits.mount != 0).then(|| mix(!traits.mount));
        let name = if self.filesystem == Filesystem::Overlay {
            let name = overlay::name(file, by_mount)?;
            name.map(|name| name ^ mix(traits.subvolume))
        } else if self.filesystem.is_remote() {
            remote_superblock(device).or(by_mount)
        } else if !traits.tells_of_direct_reads && is_unusual(self.filesystem, device)? {
            None
        } else {
            let stat = fs::fstatfs(file).map_err(|_| Passing)?;
            let subvolume = u64::from(filesystem_id(&stat)[1]);
            superblock(&stat, device)?.or(by_mount.map(|mount| mount ^ subvolume))
        };
        Ok(name.map(|name| mix(boot ^ name)))
    }

    fn examine(&mut self, host: &Host, file: BorrowedFd) {
        let found = host.stack.run(|| self.find_name(host.settings, file));
        let Some(Ok(name)) = found else {
            return;
        };
        self.name = name.map(|name| std::num::NonZero::<u64>::MIN | name);
        // Within one mount of btrfs, a deleted subvolume's device number goes to the next.
        let is_subvolume_known = self.filesystem != Filesystem::Btrfs || self.traits.subvolume != 0;
        self.is_lasting = self.traits.mount != 0 && is_subvolume_known;
        self.is_root = !self.is_lasting && is_root(self.device);
    }
}

/// The devices that one thread has seen last. All zeroes is none.
#[derive(Default)]
pub struct Volumes {
    /// A device's number may go to another filesystem, so its type holds for a tick.
    last: (u32, Tick, Filesystem),
    /// What `mountinfo` said of devices that may be remote, and until when that is believed.
    listed: [(u32, Tick, Option<Filesystem>); 4],
    next: usize,
    seen: [Volume; 4],
}

impl Volumes {
    pub fn filesystem(
        &mut self,
        host: &Host,
        file: BorrowedFd,
        status: &Status,
        now: Tick,
    ) -> Filesystem {
        let device = status.stat.st_dev as u32;
        // The files of `/proc` are empty, and a read of an empty remote one asks the daemon anyway.
        let is_worth_listing =
            status.stat.st_size > 0 || host.settings.filesystems != Default::default();
        if status.may_be_remote && is_worth_listing {
            let listed = &mut self.listed[device as usize % 4];
            if listed.0 != device || listed.1 <= now {
                let found = host.stack.run(|| remote::filesystem(file)).flatten();
                *listed = (device, Tick(now.0 + 1000 * MILLISECOND), found);
            }
            if let Some(filesystem) = listed.2 {
                return filesystem;
            }
        }
        if (self.last.0, self.last.1) != (device, now) {
            let filesystem = fs::fstatfs(file).map(|stat| Filesystem::of(&stat));
            self.last = (device, now, filesystem.unwrap_or_default());
        }
        self.last.2
    }

    /// Names an open file's filesystem, if the segment may hold that filesystem's files.
    pub fn name(
        &mut self,
        host: &Host,
        file: BorrowedFd,
        (device, filesystem): (u32, Filesystem),
        traits: Traits,
        now: Tick,
    ) -> Option<u64> {
        let is_it = |volume: &Volume| volume.is_of(device, &traits);
        let place = self.seen.iter().position(is_it).unwrap_or_else(|| {
            self.next = (self.next + 1) % self.seen.len();
            self.next
        });
        let volume = self.seen.get_mut(place)?;
        let holds = is_it(volume)
            && (volume.is_lasting || volume.examined == now || volume.is_root && is_root(device));
        if !holds {
            *volume = Volume {
                device,
                traits,
                filesystem,
                ..Volume::default()
            };
            volume.examine(host, file);
        }
        volume.examined = now;
        volume.name.map(u64::from)
    }
}
