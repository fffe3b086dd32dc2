//! How much memory the cgroup and the machine have left.
//!
//! The kernel cannot reclaim shared memory as it does its page cache, so the cache has to notice
//! a shortage and give way by itself.

use crate::PAGE;
use crate::calls::read_text;
use crate::clock::{MILLISECOND, Tick};
use crate::hash::mix;
use crate::text::Text;

type Folder = Text<1024>;

/// The tightest of the limits that bind a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Headroom {
    pub limit: u64,
    /// Free, or the kernel's to reclaim.
    pub available: u64,
    /// What can be taken before the kernel evicts.
    pub free: u64,
    /// File pages that no program has mapped. While half of the memory is free, all that is in use.
    pub cached: u64,
    /// File pages that some program has mapped. Zero while half of the memory is free.
    pub mapped: u64,
    /// A running total of the bytes that the kernel evicted and read again. Zero while half of the
    /// memory is free, and where the kernel does not count them.
    pub refaulted: u64,
}

/// Whose memory a process uses: the cgroup with the lowest limit, or the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// The same in every namespace, and never zero.
    pub id: u64,
    pub bytes: u64,
}

impl Headroom {
    /// What the cache leaves free.
    pub fn reserve(self) -> u64 {
        (self.limit / 16).clamp(2 << 20, 512 << 20)
    }

    /// What the cache may still take; if negative, what it should give back.
    pub fn spare(self) -> i64 {
        (self.available as i64).saturating_sub(self.reserve() as i64)
    }
}

/// How long `spare` bytes last at least, in nanoseconds: no program takes much over 4 GB a second.
pub fn lasts(spare: i64) -> i64 {
    (spare / 4).clamp(1, 1000 * MILLISECOND)
}

/// A process's memory cgroup.
#[derive(Default)]
pub struct Gauge {
    folder: Folder,
    root_length: usize,
    unified: bool,
    /// Counts the page cache even while half of the memory is free.
    is_thorough: bool,
    binding: Option<Binding>,
}

/// The level that was tightest at the last survey of all, which takes eight files or more to read.
#[derive(Clone, Copy)]
struct Binding {
    level_length: usize,
    limit: u64,
    /// No other level can have run short before this.
    until: Tick,
}

impl Gauge {
    pub fn of_this_process() -> Self {
        let mut buffer = [0; 4096];
        Self::new(
            b"/sys/fs/cgroup",
            read_text(c"/proc/self/cgroup", &mut buffer).unwrap_or(""),
        )
    }

    fn new(mount: &[u8], memberships: &str) -> Self {
        let path_of = |wanted: &str| {
            memberships.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                controllers
                    .split(',')
                    .any(|name| name == wanted)
                    .then_some(path)
            })
        };
        let legacy = path_of("memory");
        let mut folder = Folder::of(mount);
        if legacy.is_some() {
            folder.push(b"/memory");
        }
        let root_length = folder.bytes().len();
        folder.push(
            legacy
                .or_else(|| path_of(""))
                .unwrap_or("")
                .trim_end_matches('/')
                .as_bytes(),
        );
        Self {
            folder,
            root_length,
            unified: legacy.is_none(),
            is_thorough: false,
            binding: None,
        }
    }

    /// The cgroup and each one above it. In a container the lower ones may not be visible.
    fn levels(&self) -> impl Iterator<Item = &[u8]> {
        let path = self.folder.bytes();
        let is_boundary = |&end: &usize| path.get(end).is_none_or(|&byte| byte == b'/');
        (self.root_length..=path.len())
            .filter(is_boundary)
            .map(|end| &path[..end])
    }

    fn limit(&self, level: &[u8]) -> Option<u64> {
        let names: &[&str] = if self.unified {
            &["memory.max", "memory.high"]
        } else {
            &["memory.limit_in_bytes"]
        };
        // Version 1 spells "no limit" as a huge number.
        names
            .iter()
            .filter_map(|name| number(level, name))
            .filter(|&limit| limit < 1 << 60)
            .min()
    }

    /// The lowest cgroup limit, if there is one.
    pub fn cgroup_limit(&self) -> Option<u64> {
        self.levels().filter_map(|level| self.limit(level)).min()
    }

    /// The cgroup's limit or the machine's RAM, whichever is less.
    pub fn allowed(&self) -> u64 {
        self.allowance().bytes
    }

    pub fn allowance(&self) -> Allowance {
        let info = rustix::system::sysinfo();
        let ram = info.totalram.saturating_mul(info.mem_unit.into());
        let limited = self
            .levels()
            .filter_map(|level| Some((self.limit(level)?, level)));
        let Some((bytes, level)) = limited
            .filter(|&(limit, _)| limit < ram)
            .min_by_key(|&(limit, _)| limit)
        else {
            return Allowance { id: 1, bytes: ram };
        };
        let inode = rustix::fs::stat(Folder::of(level).path()).map_or(0, |stat| stat.st_ino);
        Allowance {
            id: mix(inode) | 2,
            bytes,
        }
    }

    /// A running total of the processes here that the kernel killed for lack of memory.
    pub fn kills(&self) -> Option<u64> {
        let name = if self.unified {
            "memory.events"
        } else {
            "memory.oom_control"
        };
        let at = |level| field(read(level, name, &mut [0; 512])?, "oom_kill");
        let of_machine = || field(read_text(c"/proc/vmstat", &mut [0; 8192])?, "oom_kill");
        self.levels().filter_map(at).last().or_else(of_machine)
    }

    pub fn headroom(&self) -> Headroom {
        self.survey(Tick::default()).0
    }

    /// What a new job could have: the memory allowed, less what others hold.
    pub fn available(mut self) -> u64 {
        self.is_thorough = true;
        self.headroom().available
    }

    /// `headroom`, cheaper when asked often. The process may have moved to another cgroup.
    pub fn watch(&mut self, now: Tick) -> Headroom {
        let current = self.binding.filter(|binding| now < binding.until);
        current
            .and_then(|binding| {
                self.headroom_at(
                    self.folder.bytes().get(..binding.level_length)?,
                    binding.limit,
                )
            })
            .unwrap_or_else(|| {
                *self = Self::of_this_process();
                let (headroom, binding) = self.survey(now);
                self.binding = binding;
                headroom
            })
    }

    fn survey(&self, now: Tick) -> (Headroom, Option<Binding>) {
        let (mut tightest, mut binding, mut others) = (machine(), None, i64::MAX);
        for level in self.levels() {
            let Some(headroom) = self
                .limit(level)
                .and_then(|limit| self.headroom_at(level, limit))
            else {
                continue;
            };
            others = others.min(headroom.spare().max(tightest.spare()));
            if headroom.spare() < tightest.spare() {
                (tightest, binding) = (headroom, Some(level.len()));
            }
        }
        // A limit may be lowered at any time.
        let until = Tick(now.0 + lasts(others).min(100 * MILLISECOND));
        (
            tightest,
            binding.map(|level_length| Binding {
                level_length,
                limit: tightest.limit,
                until,
            }),
        )
    }

    fn headroom_at(&self, level: &[u8], limit: u64) -> Option<Headroom> {
        let usage = number(
            level,
            if self.unified {
                "memory.current"
            } else {
                "memory.usage_in_bytes"
            },
        )?;
        let free = limit.saturating_sub(usage);
        if free > limit / 2 && !self.is_thorough {
            return Some(Headroom {
                limit,
                available: free,
                free,
                cached: usage,
                mapped: 0,
                refaulted: 0,
            });
        }
        let mut buffer = [0; 4096];
        let stat = read(level, "memory.stat", &mut buffer).unwrap_or("");
        let either = |unified, legacy| field(stat, if self.unified { unified } else { legacy });
        let refaulted_pages = either("workingset_refault_file", "total_workingset_refault_file");
        let total = |unified, legacy| either(unified, legacy).unwrap_or(0);
        let file_pages = total("inactive_file", "total_inactive_file")
            + total("active_file", "total_active_file");
        // Mapped shared memory counts as a mapped file, though it is on no list of file pages.
        let mapped =
            total("file_mapped", "total_mapped_file").saturating_sub(total("shmem", "total_shmem"));
        let reclaimable = file_pages
            + if self.unified {
                field(stat, "slab_reclaimable").unwrap_or(0)
            } else {
                // Version 1 does not say which kernel memory is reclaimable. When there is much of it,
                // it is inodes and dentries; page tables and stacks come to well under 1/64.
                let kernel = number(level, "memory.kmem.usage_in_bytes").unwrap_or(0);
                kernel.saturating_sub(limit / 64)
            };
        Some(Headroom {
            limit,
            available: (free + reclaimable).min(limit),
            free,
            cached: file_pages.saturating_sub(mapped),
            mapped: mapped.min(file_pages),
            refaulted: refaulted_pages.unwrap_or(0).saturating_mul(PAGE as u64),
        })
    }
}

fn machine() -> Headroom {
    let mut buffer = [0; 2048];
    let text = read_text(c"/proc/meminfo", &mut buffer).unwrap_or("");
    from_meminfo(text).map_or_else(from_sysinfo, |headroom| Headroom {
        refaulted: (headroom.free <= headroom.limit / 2)
            .then(machine_refaults)
            .flatten()
            .unwrap_or(0),
        ..headroom
    })
}

fn from_meminfo(text: &str) -> Option<Headroom> {
    let bytes = |name| field(text, name).map(|kib| kib << 10);
    let (free, available) = (bytes("MemFree:")?, bytes("MemAvailable:")?);
    let file_pages = bytes("Active(file):")? + bytes("Inactive(file):")?;
    // MemAvailable leaves out the kernel's watermarks, below which it evicts.
    let reclaimable = file_pages + bytes("KReclaimable:").or(bytes("SReclaimable:"))?;
    let watermarks = (free + reclaimable).saturating_sub(available);
    let mapped = bytes("Mapped:")?.saturating_sub(bytes("Shmem:")?);
    Some(Headroom {
        limit: bytes("MemTotal:")?,
        available,
        free: free.saturating_sub(watermarks),
        cached: file_pages.saturating_sub(mapped),
        mapped: mapped.min(file_pages),
        refaulted: 0,
    })
}

/// Without `/proc` the page cache cannot be seen. Taking it for all memory keeps steering off.
fn from_sysinfo() -> Headroom {
    let info = rustix::system::sysinfo();
    let unit = u64::from(info.mem_unit);
    let limit = info.totalram * unit;
    Headroom {
        limit,
        available: (info.freeram + info.bufferram) * unit,
        free: limit,
        cached: 0,
        mapped: 0,
        refaulted: 0,
    }
}

fn machine_refaults() -> Option<u64> {
    let mut buffer = [0; 2048];
    let pages = field(
        read_text(c"/proc/vmstat", &mut buffer)?,
        "workingset_refault_file",
    )?;
    Some(pages.saturating_mul(PAGE as u64))
}

fn read<'a>(folder: &[u8], name: &str, buffer: &'a mut [u8]) -> Option<&'a str> {
    read_text(
        Folder::of(folder).push(b"/").push(name.as_bytes()).path(),
        buffer,
    )
}

fn number(folder: &[u8], name: &str) -> Option<u64> {
    read(folder, name, &mut [0; 32])?.trim().parse().ok()
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        line.strip_prefix(name)?
            .strip_prefix(' ')?
            .split_ascii_whitespace()
            .next()?
            .parse()
            .ok()
    })
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    const MIB: u64 = 1 << 20;

    fn measure(memberships: &str, files: &[(&str, String)]) -> (Option<u64>, Headroom) {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let gauge = Gauge::new(mount.path().as_os_str().as_bytes(), memberships);
        (gauge.cgroup_limit(), gauge.headroom())
    }

    #[test]
    fn a_parents_limit_binds_and_its_page_cache_counts_as_available() {
        let (limit, headroom) = measure(
            "0::/job/step\n",
            &[
                ("job/step/memory.max", "max\n".into()),
                ("job/memory.max", format!("{}\n", 128 * MIB)),
                ("job/memory.current", format!("{}\n", 127 * MIB)),
                (
                    "job/memory.stat",
                    format!(
                        "shmem {}\ninactive_file {}\nactive_file {MIB}\nworkingset_refault_file 512\nfile_mapped {}\n",
                        100 * MIB,
                        3 * MIB,
                        101 * MIB,
                    ),
                ),
            ],
        );
        assert_eq!(limit, Some(128 * MIB));
        assert_eq!(
            (headroom.limit, headroom.available, headroom.free),
            (128 * MIB, 5 * MIB, MIB)
        );
        assert_eq!((headroom.refaulted, headroom.cached), (2 * MIB, 3 * MIB));
        assert_eq!(headroom.spare(), -3 * MIB as i64);
    }

    #[test]
    fn a_machines_free_memory_ends_at_the_kernels_watermarks() {
        let text = "MemTotal: 1000 kB\nMemFree: 100 kB\nMemAvailable: 650 kB\nActive(file): 200 kB\n\
                    Inactive(file): 400 kB\nMapped: 70 kB\nShmem: 20 kB\nSReclaimable: 30 kB\n";
        let headroom = from_meminfo(text).unwrap();
        assert_eq!((headroom.free, headroom.cached), (20 << 10, 550 << 10));
    }

    #[test]
    fn a_container_that_sees_only_its_own_version_1_cgroup_finds_its_limit() {
        let (limit, headroom) = measure(
            "5:cpu,cpuacct:/x\n4:memory:/docker/abc\n0::/\n",
            &[
                ("memory/memory.limit_in_bytes", format!("{}\n", 64 * MIB)),
                ("memory/memory.usage_in_bytes", format!("{}\n", 10 * MIB)),
            ],
        );
        assert_eq!((limit, headroom.available), (Some(64 * MIB), 54 * MIB));
    }
}
