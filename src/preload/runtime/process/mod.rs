//! What a process's threads share: who it is, the attachment to the cache, and the counts for the report.

pub mod attachment;
pub mod exclusive;
pub mod hidden_thread;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use pcc_cache::counters::{Bypass, COUNTERS, Count, Counters};
use pcc_settings::Settings;
use pcc_system::PAGE;
use pcc_system::clock::Tick;
use pcc_system::usage::DiskUse;
use rustix::io::Errno;
use rustix::process::getpid;

use self::attachment::{Attachment, Link};
use super::allocator::PerProcess;
use super::own_stack::OwnStack;
use super::{config, sandbox, stderr};

/// Zero is a new process.
pub struct Process {
    /// Differs from every ancestor's, unlike a pid in a new namespace.
    birth: AtomicU32,
    pid: AtomicU32,
    link: Link,
    /// The kernel's count of its bytes from disk, as far as it has been taken, and when that was.
    disk_bytes: AtomicU64,
    disk_tick: AtomicI64,
    /// The pages of that which its reads through the page cache have accounted for.
    metered_pages: AtomicU64,
    totals: [AtomicU64; COUNTERS],
}

// SAFETY: it consists of atomic integers.
static PROCESS: PerProcess<Process> = unsafe { PerProcess::new() };
static BIRTHS: AtomicU32 = AtomicU32::new(0);

#[cold]
fn give_up(error: &Errno) {
    if *error != Errno::NOMEM {
        if !sandbox::explains(*error) {
            stderr::warn(format_args!(
                "this kernel lacks MADV_WIPEONFORK; running uncached"
            ));
        }
        config::switch_off();
    }
}

impl Process {
    #[inline]
    pub fn get() -> Option<&'static Self> {
        config::active()?;
        let process = PROCESS.get().inspect_err(give_up).ok()?;
        if process.birth.load(Acquire) == 0 {
            process.pid.store(getpid().as_raw_pid() as u32, Relaxed);
            let birth = BIRTHS.fetch_add(1, Relaxed) + 1;
            let _ = process.birth.compare_exchange(0, birth, AcqRel, Acquire);
        }
        Some(process)
    }

    #[inline]
    pub fn birth(&self) -> u32 {
        self.birth.load(Relaxed)
    }

    pub fn pid(&self) -> u32 {
        self.pid.load(Relaxed)
    }

    /// False in the child of a `vfork`, which has this memory but its own descriptors.
    pub fn is_caller(&self) -> bool {
        getpid().as_raw_pid() as u32 == self.pid()
    }

    #[inline]
    pub fn attached(&self) -> Option<&'static Attachment> {
        self.link.attached()
    }

    /// What the process has read from disk since any thread last asked. Unless `must`, the kernel is
    /// asked once a tick.
    pub fn take_disk_bytes(&self, now: Tick, must: bool) -> u64 {
        let is_due = self.disk_tick.swap(now.0, Relaxed) != now.0 || must;
        let total = is_due
            .then(DiskUse::of_process)
            .flatten()
            .map_or(0, |usage| usage.bytes);
        total.saturating_sub(self.disk_bytes.fetch_max(total, Relaxed))
    }

    pub fn note_metered(&self, pages: u32) {
        self.metered_pages.fetch_add(pages.into(), Relaxed);
    }

    /// A running total of the bytes from disk that are known to be no page faults.
    pub fn bytes_for_reads(&self) -> u64 {
        let totals = Counters(self.totals.each_ref().map(|total| total.load(Relaxed)));
        totals[Count::DiskBytes] + self.metered_pages.load(Relaxed) * PAGE as u64
    }

    pub fn add(&self, counters: &Counters) {
        let pairs = self.totals.iter().zip(counters.0);
        for (total, count) in pairs.filter(|&(_, count)| count != 0) {
            total.fetch_add(count, Relaxed);
        }
    }

    /// For a call that has no thread state to count in.
    pub fn count_bypass(&self, reason: Bypass) {
        let mut counters = Counters::default();
        counters[reason] = 1;
        self.add(&counters);
    }

    pub fn take_totals(&self) -> Counters {
        Counters(self.totals.each_ref().map(|total| total.swap(0, Relaxed)))
    }
}

/// Where one call runs: under which settings, in which process, and with which stack for slow paths.
#[derive(Clone, Copy)]
pub struct Host {
    pub settings: &'static Settings<'static>,
    pub process: &'static Process,
    /// The calling thread's.
    pub stack: &'static OwnStack,
    birth: u32,
}

impl Host {
    #[inline]
    pub fn new(stack: &'static OwnStack) -> Option<Self> {
        let (settings, process) = config::active().zip(Process::get())?;
        Some(Self {
            settings,
            process,
            stack,
            birth: process.birth(),
        })
    }

    /// Runs a slow path on our own stack, unless a signal handler has forked since the call began.
    #[inline]
    pub fn on_own_stack<T>(&self, step: impl FnOnce() -> T) -> Option<T> {
        self.stack
            .run(|| (self.birth == self.process.birth()).then(step))?
    }

    fn with_link<T>(&self, step: impl FnOnce(&Link) -> Option<T>) -> Option<T> {
        let link = &self.process.link;
        self.stack.run(|| {
            self.process
                .is_caller()
                .then(|| link.exclusively(|| step(link)))?
        })?
    }

    /// The cache as of this tick. A reader creates it if need be; a writer has nobody to tell then.
    #[inline]
    pub fn attachment(&self, now: Tick, create: bool) -> Option<&'static Attachment> {
        let confirmed = self.process.link.confirmed_at(now, create);
        confirmed.unwrap_or_else(|| self.with_link(|link| link.confirm(self.settings, now, create)))
    }

    /// After a change of user, the old user's data must be out of reach.
    pub fn follow_user(&self) {
        self.with_link(Link::follow_user);
    }

    /// For a process whose mappings will be locked in memory: the whole segment would be.
    ///
    /// # Safety
    /// The calling thread must have dropped its pointers to the attachment.
    pub unsafe fn keep_away(&self) {
        // SAFETY: by the caller's word.
        self.with_link(|link| unsafe { link.keep_away() });
    }
}
