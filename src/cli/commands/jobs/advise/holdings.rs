//! How much memory a job's processes hold while they read: what the page cache cannot have.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{process, thread};

use rustix::time::{ClockId, clock_gettime};

use crate::support::job::recording;
use crate::support::signals::{self, Blocked};

const LEAST_PAUSE: Duration = Duration::from_millis(5);
/// A look walks the job's page tables, so a large job gets fewer.
const PAUSE_PER_LOOK: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// During half of its reads the job held no more.
    pub usual: u64,
    pub peak: u64,
}

/// What the job held, and how long its trace was.
#[derive(Clone, Copy)]
struct Look {
    held: u64,
    progress: u64,
}

/// Looks at this process's descendants while `job` runs and `trace` grows. Mappings of `segment` are
/// not theirs. Also returns how many bytes the looking has read.
pub fn watch<T>(trace: &Path, segment: &Path, job: impl FnOnce() -> T) -> (T, Holdings, u64) {
    let (running, ended) = mpsc::channel::<()>();
    let mut family = Family(living().map(|pid| (pid, false)).collect());
    let observe = move || {
        let mut looks = Vec::new();
        loop {
            let started = work_time();
            let held = family.members().map(|pid| held_by(pid, segment)).sum();
            let progress = fs::metadata(trace).map_or(0, |it| it.len());
            looks.push(Look { held, progress });
            let pause = LEAST_PAUSE.max((work_time() - started) * PAUSE_PER_LOOK);
            if ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return (summarise(&looks), recording::read_by_this_thread());
            }
        }
    };
    thread::scope(|scope| {
        // Signals must reach the thread that passes them on.
        let blocked = Blocked::new(signals::all());
        let observer = thread::Builder::new().spawn_scoped(scope, observe);
        drop(blocked);
        let outcome = job();
        drop(running);
        let seen = observer.ok().and_then(|thread| thread.join().ok());
        let (holdings, own_reads) = seen.unwrap_or_default();
        (outcome, holdings, own_reads)
    })
}

fn work_time() -> Duration {
    (clock_gettime(ClockId::ThreadCPUTime).try_into()).unwrap_or_default()
}

fn summarise(looks: &[Look]) -> Holdings {
    // The lesser of two looks: memory that came after the reads between them was not in their way.
    let mut stretches: Vec<_> = (looks.windows(2))
        .map(|pair| {
            let reads = pair[1].progress.saturating_sub(pair[0].progress);
            (pair[0].held.min(pair[1].held), reads)
        })
        .collect();
    stretches.sort_unstable();
    let half = stretches.iter().map(|(_, reads)| reads).sum::<u64>() / 2;
    let mut passed = 0;
    let middle = stretches.iter().find(|(_, reads)| {
        passed += reads;
        passed > half
    });
    Holdings {
        usual: middle.map_or(0, |&(held, _)| held),
        peak: looks.iter().map(|look| look.held).max().unwrap_or(0),
    }
}

/// Whether each living process descends from this one. An orphan stays what it was.
struct Family(HashMap<u32, bool>);

impl Family {
    fn members(&mut self) -> impl Iterator<Item = u32> {
        self.0 = living().map(|pid| (pid, self.includes(pid))).collect();
        (self.0.iter()).filter_map(|(&pid, &is_member)| is_member.then_some(pid))
    }

    fn includes(&self, pid: u32) -> bool {
        let by_parent = || {
            let status = status_of(pid);
            let parent = field(&status, "PPid:").filter(|&parent| parent > 0);
            parent.is_some_and(|it| it == u64::from(process::id()) || self.includes(it as u32))
        };
        self.0.get(&pid).copied().unwrap_or_else(by_parent)
    }
}

fn living() -> impl Iterator<Item = u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

fn text_of(pid: u32, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default()).into()
}

fn status_of(pid: u32) -> String {
    text_of(pid, "status")
}

fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn held_by(pid: u32, segment: &Path) -> u64 {
    let page_tables = field(&status_of(pid), "VmPTE:").unwrap_or(0);
    (page_tables + unreclaimable_kib(&text_of(pid, "smaps"), &segment.to_string_lossy())) << 10
}

/// The process's share of its anonymous and shared memory.
fn unreclaimable_kib(smaps: &str, segment: &str) -> u64 {
    let (mut total, mut share, mut is_shared_memory) = (0, 0, false);
    for line in smaps.lines() {
        if let Some(kib) = field(line, "Pss:") {
            share = kib;
        } else if let Some(anonymous) = field(line, "Anonymous:") {
            total += if is_shared_memory {
                share
            } else {
                share.min(anonymous)
            };
        } else if !line.starts_with(|first: char| first.is_ascii_uppercase()) {
            let path = line.find('/').map_or("", |start| &line[start..]);
            let kinds = ["/dev/zero", "/dev/shm/", "/SYSV", "/memfd:"];
            is_shared_memory =
                kinds.iter().any(|kind| path.starts_with(kind)) && !path.starts_with(segment);
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_that_comes_after_the_reads_is_only_the_peak() {
        let looks = [(0, 0), (5, 10), (7, 50), (8, 90), (90, 200), (90, 200)];
        let holdings = summarise(&looks.map(|(held, progress)| Look { held, progress }));
        assert_eq!(holdings, Holdings { usual: 8, peak: 90 });
    }

    #[test]
    fn mapped_files_and_the_segment_are_not_held() {
        let mappings = [
            ("rw-p 0 00:00 0 [heap]", 1, 2),
            ("rw-s 0 00:01 7 /dev/zero (deleted)", 10, 0),
            ("rw-p 0 fe:00 8 /usr/lib/libc.so.6", 900, 100),
            ("r--s 0 fe:00 9 /data/model", 1000, 0),
            ("rw-s 0 00:19 3 /dev/shm/pcc-0-a", 10_000, 0),
        ];
        let smaps = mappings.map(|(what, share, anonymous)| {
            format!("a0-b0 {what}\nPss: {share} kB\nPss_Dirty: 5 kB\nAnonymous: {anonymous} kB\n")
        });
        assert_eq!(unreclaimable_kib(&smaps.concat(), "/dev/shm/pcc-0-a"), 111);
    }
}
