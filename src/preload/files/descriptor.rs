//! What is known of the program's descriptors.
//!
//! Each thread keeps its own records and finds them out from the kernel, so it does not matter how a
//! descriptor was made. The hooks for `open`, `close` and `dup` only move a generation, which makes
//! every thread look again, and is harmless in a `vfork` child. What no hook sees, such as an inline
//! system call, is caught by looking again at every tick.

use std::ffi::CStr;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use pcc_cache::counters::Bypass;
use pcc_cache::{FileHandle, Instance, Stamp};
use pcc_ledger::FileName;
use pcc_policy::FileId;
use pcc_settings::glob;
use pcc_settings::{Settings, Syscalls};
use pcc_system::calls::borrow;
use pcc_system::clock::Tick;
use pcc_system::hash::mix_bytes;
use pcc_system::text::Text;
use rustix::fs::{self, FileType, OFlags, Stat};

use super::filesystem::{Filesystem, Status, Traits, remembered_stat};
use super::instance::Volumes;
use super::numbers::{generation_of, take_unused};
use super::remote;
use crate::runtime::process::Host;

const RECORDS: usize = 256;
/// Block numbers have 32 bits: just under 16 TiB of the smallest blocks.
pub const MAX_OFFSET: u64 = (u32::MAX as u64 - 1) << 12;

static DOUBTS: AtomicU32 = AtomicU32::new(0);
static OPENINGS: AtomicU32 = AtomicU32::new(0);

static ARE_CLOSES_SEEN: AtomicBool = AtomicBool::new(false);

/// stdio is hooked, so libc closes no stream without our knowing.
pub fn note_that_closes_are_seen() {
    ARE_CLOSES_SEEN.store(true, SeqCst);
}

#[inline]
pub fn are_closes_seen() -> bool {
    ARE_CLOSES_SEEN.load(Acquire)
}

/// Makes `open` coherence look at every file again: a lock on one file often guards another.
pub fn doubt_all() {
    DOUBTS.fetch_add(1, SeqCst);
}

pub fn proc_path(file: BorrowedFd) -> Text<40> {
    let mut path = Text::default();
    // Unlike `self`, this is right for a thread with its own table of descriptors.
    path.print(format_args!("/proc/thread-self/fd/{}", file.as_raw_fd()));
    path
}

/// Calls `with` on the file's absolute path. Call on our own stack.
pub fn with_path<T>(file: BorrowedFd, with: impl FnOnce(&[u8]) -> T) -> Option<T> {
    let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
    let link = proc_path(file);
    let link: &CStr = link.path();
    fs::readlinkat_raw(fs::CWD, link, &mut buffer)
        .ok()
        .map(|(path, _)| with(path))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// No record yet.
    #[default]
    Unknown = 0,
    /// A pipe, a socket, a device, or a file of `/proc` or `/sys`.
    Other,
    /// A file that is never cached, and whose changes do not matter.
    Foreign,
    /// A file that may be cached, though perhaps not through this descriptor.
    File,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Advice {
    #[default]
    Normal = 0,
    Sequential,
    Random,
}

/// Whether a segment without a chosen size takes the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Admission {
    #[default]
    Undecided = 0,
    Admitted,
    Refused,
}

/// All zeroes is no record.
#[derive(Clone, Copy, Default)]
pub struct Descriptor {
    number: i32,
    generation: u32,
    examined: Tick,
    doubts: u32,
    pub kind: Kind,
    pub filesystem: Filesystem,
    pub is_readable: bool,
    pub is_writable: bool,
    pub is_appending: bool,
    pub is_direct: bool,
    /// Its flags are what a hook saw at `open`, which is enough only for reads by the kernel.
    is_assumed: bool,
    is_excluded: bool,
    is_deleted: bool,
    /// The segment cannot be sure of this file. Its changes are still told: another process may be.
    is_declined: bool,
    /// That and the stamp's instance have been found out during this tick.
    is_placed: bool,
    /// Every write that began before the stamp was taken has ended.
    pub has_no_writer: bool,
    /// `open` coherence holds: reads need no `fstat`.
    pub is_trusted: bool,
    pub last_was_hit: bool,
    pub advice: Advice,
    /// Misses in a row that could not be kept.
    pub declines: u8,
    /// Tells this opening from the process's others.
    pub opening: u32,
    pub stamp: Stamp,
    /// Names a remote file's mount and path. Zero until its attributes have been fetched.
    origin: u64,
    /// The file as the policy knows it.
    pub id: FileId,
    pub handle: FileHandle,
    /// Where the file offset probably is.
    pub position: u64,
    /// The kernel has confirmed that during this tick.
    pub is_position_sure: bool,
    pub admission: Admission,
    /// Where the last read ended.
    pub last_end: u64,
    /// The block that was referenced last, plus one.
    pub after_last_block: u32,
}

impl Descriptor {
    #[inline]
    pub fn file(&self) -> BorrowedFd<'static> {
        borrow(self.number)
    }

    #[inline]
    pub fn number(&self) -> i32 {
        self.number
    }

    /// The bytes that a read probably asks for, unless they lie past what the tiers can name.
    #[inline]
    pub fn expected_range(&self, offset: Option<u64>, length: usize) -> Option<Range<u64>> {
        let start = offset.unwrap_or(self.position);
        start
            .checked_add(length as u64)
            .filter(|&end| end <= MAX_OFFSET)
            .map(|end| start..end)
    }

    /// The file as the ledger knows it.
    #[inline]
    pub fn name(&self) -> FileName {
        FileName {
            device: self.stamp.key.device.into(),
            inode: self.stamp.key.inode,
        }
    }

    /// Whether its reads go through the page cache, and the settings let pcc steer them.
    #[inline]
    pub fn is_steerable(&self) -> bool {
        matches!(self.kind, Kind::File | Kind::Foreign) && !self.is_direct && !self.is_excluded
    }

    /// Why reads through this descriptor go to the kernel, if they do.
    #[inline]
    pub fn obstacle(&self) -> Option<Bypass> {
        match self {
            Self {
                kind: Kind::Foreign,
                ..
            }
            | Self {
                is_declined: true, ..
            } => Some(Bypass::Filesystem),
            Self {
                is_excluded: true, ..
            } => Some(Bypass::Excluded),
            Self {
                is_direct: true, ..
            } => Some(Bypass::OwnDirect),
            Self {
                is_deleted: true, ..
            } => Some(Bypass::Deleted),
            _ => None,
        }
    }

    #[inline]
    pub fn is_in_doubt(&self) -> bool {
        self.doubts != DOUBTS.load(Acquire)
    }

    /// The file's stamp as it is now.
    pub fn look(&self) -> Option<Stamp> {
        self.stat().map(|stat| self.stamp_of(&stat))
    }

    #[inline]
    fn stat(&self) -> Option<Stat> {
        match self.filesystem.is_remote() {
            true => remembered_stat(self.file()),
            false => fs::fstat(self.file()).ok(),
        }
    }

    #[inline]
    fn stamp_of(&self, stat: &Stat) -> Stamp {
        if self.filesystem.is_remote() {
            return remote::stamp(stat, self.origin);
        }
        Stamp {
            instance: self.stamp.instance,
            ..Stamp::from(stat)
        }
    }

    /// Whether a stamp may be this one, whose instance is unknown until the file has been placed.
    #[inline]
    pub fn may_have(&self, stamp: &Stamp) -> bool {
        self.stamp.is_alike(stamp) && (!self.is_placed || self.stamp.instance == stamp.instance)
    }

    /// Whether what a name or another descriptor leads to is this file, as it was or is now.
    pub fn is_described_by(&self, stat: &Stat) -> bool {
        let stamp = self.stamp_of(stat);
        stamp == self.stamp || Some(stamp) == self.look()
    }

    /// Whether the number has named this file throughout: another thread may `dup2` onto it.
    pub fn is_same_opening(&self) -> bool {
        self.look().is_some_and(|stamp| stamp.key == self.stamp.key)
            && generation_of(self.number) == self.generation
    }

    /// The freshness check. False if this is no longer the file that was examined.
    #[inline]
    pub fn refresh(&mut self) -> bool {
        self.doubts = DOUBTS.load(Acquire);
        match self.stat() {
            Some(stat) if Stamp::from(&stat).key == self.stamp.key => self.take_stat(&stat),
            _ => self.kind = Kind::Unknown,
        }
        self.kind == Kind::File
    }

    #[inline]
    fn take_stat(&mut self, stat: &Stat) {
        self.is_deleted = stat.st_nlink == 0;
        self.take_stamp(self.stamp_of(stat));
    }

    #[inline]
    fn take_stamp(&mut self, stamp: Stamp) {
        if stamp != self.stamp {
            (self.stamp, self.has_no_writer) = (stamp, false);
            self.handle = FileHandle::default();
            // When a change drops the blocks, reading them again is no reuse.
            let version = if crate::runtime::config::is_open_coherence() {
                0
            } else {
                stamp.ctime_ns as u64
            };
            self.id = FileId(pcc_system::hash::mix(stamp.key.id().0 ^ version));
        }
    }

    /// Finds out which filesystem the file is on, and whether the segment may hold it.
    #[cold]
    fn place(&mut self, host: &Host, now: Tick, volumes: &mut Volumes) {
        self.is_placed = true;
        if self.filesystem.is_remote() {
            self.is_declined = self.origin == 0 && self.fetch_version(host, now, volumes).is_none();
            return;
        }
        let file = self.file();
        let traits = Traits::of(host, file);
        // While a file is open its filesystem stays, and only a mount's id is cheap to check.
        let known = Some(self.stamp.instance)
            .filter(|&known| known != Instance::default() && traits.mount == 0);
        let device = (self.stamp.key.device, self.filesystem);
        let instance = known.or_else(|| {
            volumes
                .name(host, file, device, traits, now)
                .map(Instance::from_hash)
        });
        self.is_declined = instance.is_none() || !traits.suit(self.filesystem);
        self.take_stamp(Stamp {
            instance: instance.unwrap_or_default(),
            ..self.stamp
        });
    }

    /// Once for each opening of a remote file.
    fn fetch_version(&mut self, host: &Host, now: Tick, volumes: &mut Volumes) -> Option<()> {
        // Without `statx` each read would have to ask the daemon.
        (host.settings.syscalls != Syscalls::Basic).then_some(())?;
        let (file, key) = (self.file(), self.stamp.key);
        let device = (key.device, self.filesystem);
        let mount = volumes.name(host, file, device, Traits::of(host, file), now)?;
        let origin = host
            .stack
            .run(|| with_path(file, |path| mix_bytes(mount, path)))??;
        let stat = remote::fetch_stat(file).filter(|stat| Stamp::from(stat).key == key)?;
        self.origin = origin | 1;
        self.take_stat(&stat);
        Some(())
    }

    /// Asks the kernel what the number names. Returns false if that cannot be recorded.
    #[cold]
    fn examine(
        &mut self,
        number: i32,
        host: &Host,
        now: Tick,
        volumes: &mut Volumes,
        may_assume: bool,
    ) -> bool {
        let generation = generation_of(number);
        let doubts = DOUBTS.load(Acquire);
        let file = borrow(number);
        let is_assumed = take_unused(number) && may_assume;
        let Some(status) = Status::of(file).filter(|_| is_assumed || host.process.is_caller())
        else {
            return false;
        };
        let stat = status.stat;
        let key = Stamp::from(&stat).key;
        if self.kind == Kind::Unknown
            || (self.number, self.generation, self.stamp.key) != (number, generation, key)
        {
            let is_regular = FileType::from_raw_mode(stat.st_mode).is_file()
                && stat.st_dev == u64::from(key.device);
            let filesystem = if is_regular {
                volumes.filesystem(host, file, &status, now)
            } else {
                Filesystem::Unsupported
            };
            let kind = match filesystem {
                _ if filesystem.may_be_held(host.settings) => Kind::File,
                _ if filesystem.is_remote() || is_regular && stat.st_blocks > 0 => Kind::Foreign,
                _ => Kind::Other,
            };
            let is_excluded = kind != Kind::Other && is_excluded(host, file);
            let opening = OPENINGS.fetch_add(1, Relaxed);
            *self = Self {
                number,
                generation,
                kind,
                filesystem,
                is_excluded,
                opening,
                ..Self::default()
            };
        }
        self.take_stat(&stat);
        (self.is_placed, self.is_declined) = (false, false);
        if self.kind != Kind::Other {
            let flags = match is_assumed {
                true => OFlags::RDONLY,
                false => fs::fcntl_getfl(file).unwrap_or(OFlags::PATH),
            };
            let access = if flags.contains(OFlags::PATH) {
                OFlags::ACCMODE
            } else {
                flags & OFlags::ACCMODE
            };
            self.is_readable = access == OFlags::RDONLY || access == OFlags::RDWR;
            self.is_writable = access == OFlags::WRONLY || access == OFlags::RDWR;
            self.is_appending = flags.contains(OFlags::APPEND);
            self.is_direct = flags.contains(OFlags::DIRECT);
        }
        // Without the stamp's word for it, `open` coherence must compare it with the cache's again.
        (self.examined, self.doubts, self.is_trusted, self.declines) = (now, doubts, false, 0);
        (self.is_assumed, self.is_position_sure) = (is_assumed, is_assumed);
        true
    }

    /// For a caller that has no table.
    pub fn place_once(&mut self, host: &Host, now: Tick) {
        self.place(host, now, &mut Volumes::default());
    }

    /// A record for a caller that has no table.
    pub fn once(number: i32, host: &Host, now: Tick) -> Option<Self> {
        let mut descriptor = Self::default();
        descriptor
            .examine(number, host, now, &mut Volumes::default(), false)
            .then_some(descriptor)
    }
}

/// Whether `PCC_INCLUDE` or `PCC_EXCLUDE` leaves the file out.
fn is_excluded(host: &Host, file: BorrowedFd) -> bool {
    let Settings {
        include, exclude, ..
    } = *host.settings;
    let is_wanted = |path: &[u8]| {
        include.is_none_or(|globs| glob::matches_any(globs, path))
            && !exclude.is_some_and(|globs| glob::matches_any(globs, path))
    };
    include.or(exclude).is_some()
        && host.stack.run(|| with_path(file, is_wanted)) != Some(Some(true))
}

/// One thread's records, by number modulo their count.
#[repr(C)]
pub struct Descriptors {
    volumes: Volumes,
    /// No record from here on has been written, so clearing need not touch their pages.
    used: usize,
    records: [Descriptor; RECORDS],
}

impl Descriptors {
    /// The number's record, and whether its stamp was taken just now.
    #[inline]
    pub fn look_up(
        &mut self,
        number: i32,
        host: &Host,
        now: Tick,
    ) -> Option<(&mut Descriptor, bool)> {
        self.find(number, host, now, false)
    }

    /// The same with fewer system calls, and flags that may be wrong.
    #[inline]
    pub fn glance_at(
        &mut self,
        number: i32,
        host: &Host,
        now: Tick,
    ) -> Option<(&mut Descriptor, bool)> {
        self.find(number, host, now, true)
    }

    #[inline]
    fn find(
        &mut self,
        number: i32,
        host: &Host,
        now: Tick,
        may_assume: bool,
    ) -> Option<(&mut Descriptor, bool)> {
        let place = number as usize % RECORDS;
        let record = &mut self.records[place];
        let generation = generation_of(number);
        if (record.number, record.generation, record.examined) == (number, generation, now)
            && record.kind != Kind::Unknown
            && (may_assume || !record.is_assumed)
        {
            return Some((record, false));
        }
        self.used = self.used.max(place + 1);
        record
            .examine(number, host, now, &mut self.volumes, may_assume)
            .then_some((record, true))
    }

    /// The place of a number that was looked up during this call.
    #[inline]
    pub fn record(&mut self, number: i32) -> &mut Descriptor {
        &mut self.records[number as usize % RECORDS]
    }

    /// Completes the stamp of a file that was looked up during this call. That costs system calls,
    /// so it waits until the segment is about to be used.
    #[inline]
    pub fn place(&mut self, number: i32, host: &Host, now: Tick) -> &Descriptor {
        let record = &mut self.records[number as usize % RECORDS];
        if !record.is_placed {
            record.place(host, now, &mut self.volumes);
        }
        record
    }

    /// The record that the number has, if any, for a hint that may be wrong.
    pub fn hinted(&mut self, number: i32) -> Option<&mut Descriptor> {
        Some(self.record(number)).filter(|record| {
            matches!(record.kind, Kind::File | Kind::Foreign) && record.number == number
        })
    }

    /// A record of the file whose number no hook has seen closed since.
    pub fn of_file(&self, name: FileName) -> Option<&Descriptor> {
        self.records.iter().take(self.used).find(|record| {
            record.name() == name
                && record.is_steerable()
                && record.generation == generation_of(record.number)
        })
    }

    pub fn clear(&mut self) {
        self.records
            .iter_mut()
            .take(self.used)
            .for_each(|record| record.kind = Kind::Unknown);
    }

    /// For a move to another segment, where the handles mean something else.
    pub fn drop_handles(&mut self) {
        self.records
            .iter_mut()
            .take(self.used)
            .for_each(|record| record.handle = FileHandle::default());
    }
}
