//! Reaching a file that the program has closed, without its noticing. Call on our own stack.
//!
//! Closing any descriptor of a file drops the process's POSIX locks on it. A process holds those only
//! on files that it has open, so its descriptors are listed first, and one of the same file is used as
//! it is. Only a thread that has its table of descriptors to itself reopens, so no lock is taken
//! meanwhile. Opening breaks a write lease, so a file that `/proc/locks` shows one on is left alone.

use std::os::fd::{AsFd, BorrowedFd};

use pcc_cache::Cache;
use pcc_ledger::FileName;
use pcc_policy::FileId;
use pcc_system::calls::{Fd, borrow, each_descriptor};
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::hash::mix;
use pcc_system::text::PathText;
use rustix::fs::{FileType, OFlags, Stat};

use crate::files::descriptor::proc_path;
use crate::files::filesystem::remembered_stat;
use crate::runtime::process::Host;

/// A process with more descriptors than this reopens nothing: listing them would cost too much.
const MAX_DESCRIPTORS: usize = 1024;
/// Reading `/proc/locks` waits for a grace period of RCU, some 20 ms.
const LEASES_HOLD: i64 = 1000 * MILLISECOND;

pub(super) fn name_of(stat: &Stat) -> FileName {
    FileName {
        device: stat.st_dev,
        inode: stat.st_ino,
    }
}

pub(super) fn is_file(stat: &Stat, id: FileId) -> bool {
    FileType::from_raw_mode(stat.st_mode).is_file() && name_of(stat).id() == id
}

fn lease_bit(inode: u64) -> u64 {
    1 << (mix(inode) >> 58)
}

/// For a line such as `1: LEASE  ACTIVE    WRITE 123 fe:00:456 0 EOF`.
fn lease_bit_of(line: &[u8]) -> Option<u64> {
    let mut words = str::from_utf8(line).ok()?.split_ascii_whitespace().skip(1);
    let (kind, state, access) = (words.next()?, words.next()?, words.next()?);
    let inode = words.nth(1)?.rsplit(':').next()?.parse().ok()?;
    (matches!(kind, "LEASE" | "DELEG") && (state, access) != ("ACTIVE", "READ"))
        .then(|| lease_bit(inode))
}

fn read_leases() -> Option<u64> {
    let file = Fd::open(c"/proc/locks", OFlags::RDONLY).ok()?;
    let (mut buffer, mut kept, mut filter) = ([0; 8192], 0, 0);
    loop {
        let end = match rustix::io::read(&file, &mut buffer[kept..]).ok()? {
            0 => return Some(filter),
            length => kept + length,
        };
        let whole = buffer[..end]
            .iter()
            .rposition(|&byte| byte == b'\n')
            .map_or(0, |last| last + 1);
        filter = buffer[..whole]
            .split(|&byte| byte == b'\n')
            .filter_map(lease_bit_of)
            .fold(filter, |all, bit| all | bit);
        buffer.copy_within(whole..end, 0);
        kept = end - whole;
    }
}

/// Files that were not at their paths, which the ledger is still to be told. All zeroes is none.
pub(super) type Lost = [FileId; 4];

struct OpenFiles {
    files: [(FileId, i32); MAX_DESCRIPTORS],
    /// `None` if they could not be listed.
    length: Option<usize>,
}

impl OpenFiles {
    fn list(&mut self) -> Option<usize> {
        let mut length = 0;
        each_descriptor(|number| {
            if let Some(stat) = remembered_stat(borrow(number)) {
                *self.files.get_mut(length)? = (name_of(&stat).id(), number);
                length += 1;
            }
            Some(())
        })?;
        Some(length)
    }
}

/// Costs nothing until it is first used.
pub(super) struct Reopener<'a> {
    host: &'a Host,
    cache: &'a Cache,
    lost: &'a mut Lost,
    is_allowed: bool,
    open: Option<OpenFiles>,
}

impl<'a> Reopener<'a> {
    pub fn new(host: &'a Host, cache: &'a Cache, lost: &'a mut Lost, is_allowed: bool) -> Self {
        Self {
            host,
            cache,
            lost,
            is_allowed,
            open: None,
        }
    }

    fn open_files(&mut self) -> Option<&[(FileId, i32)]> {
        if self.open.is_none() {
            (self.is_allowed && self.host.process.is_caller()).then_some(())?;
            let open = self.open.insert(OpenFiles {
                files: [Default::default(); MAX_DESCRIPTORS],
                length: None,
            });
            open.length = open.list();
        }
        self.open
            .as_ref()
            .and_then(|open| open.files.get(..open.length?))
    }

    fn may_be_leased(&self, inode: u64) -> bool {
        let filter = self.cache.leases(Tick::now()).unwrap_or_else(|| {
            let filter = read_leases().unwrap_or(u64::MAX);
            self.cache
                .set_leases(filter, Tick(Tick::now().0 + LEASES_HOLD));
            filter
        });
        filter & lease_bit(inode) != 0
    }

    pub fn with_file<T>(
        &mut self,
        id: FileId,
        path: &[u8],
        step: impl FnOnce(BorrowedFd, &Stat) -> T,
    ) -> Option<T> {
        let checked = |file: BorrowedFd| remembered_stat(file).filter(|stat| is_file(stat, id));
        if let Some(&(_, number)) = self.open_files()?.iter().find(|(open, _)| *open == id) {
            return checked(borrow(number)).map(|stat| step(borrow(number), &stat));
        } else if path.is_empty() {
            return None;
        }
        // The name may be a FIFO's or a device's by now, which O_PATH does not open.
        let place = Fd::open(PathText::of(path).path(), OFlags::PATH | OFlags::NOFOLLOW).ok();
        let Some((stat, place)) = place.and_then(|place| Some((checked(place.as_fd())?, place)))
        else {
            self.lost.rotate_right(1);
            self.lost[0] = id;
            return None;
        };
        (!self.may_be_leased(stat.st_ino)).then_some(())?;
        let file = Fd::open(
            proc_path(place.as_fd()).path(),
            OFlags::RDONLY | OFlags::NONBLOCK,
        )
        .ok()?;
        Some(step(file.as_fd(), &stat))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lease_that_an_open_would_break_counts() {
        let bits = [
            &b"1: LEASE  ACTIVE    WRITE 123 fe:00:456 0 EOF"[..],
            b"2: DELEG  BREAKING  READ 9 00:2a:456 0 EOF",
            b"3: LEASE  ACTIVE    READ 123 fe:00:456 0 EOF",
            b"4: POSIX  ADVISORY  WRITE 123 fe:00:456 0 EOF",
            b"",
        ];
        let leased = Some(lease_bit(456));
        assert_eq!(bits.map(lease_bit_of), [leased, leased, None, None, None]);
    }
}
