//! What a process's threads share: the attachment to the cache, and the counts for the report.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU32, AtomicU64};
use std::time::Duration;

use once_cell::race::OnceRef;
use once_cell::sync::OnceCell;
use pcc_cache::counters::{Bypass, COUNTERS, Counters};
use pcc_cache::segment::{self, Refusal};
use pcc_cache::{Cache, Locked, MappedFiles, Member};
use pcc_settings::{Coherence, Scope, Settings};
use pcc_system::clock::{Tick, sleep};
use pcc_system::text::Plain;
use rustix::io::Errno;
use rustix::mm::{Advice, madvise};
use rustix::process::{geteuid, getpid};

use crate::pressure::Pressure;
use crate::shelter::Shelter;
use crate::source::is_single_threaded;
use crate::thread::Context;
use crate::{allocator, config, stderr};

/// Never freed: another thread may be in the middle of a hit when the process moves on.
pub struct Attachment {
    pub cache: Cache,
    user: u32,
    /// Set under the cache's lock, so nobody ever waits for it.
    member: OnceCell<Member>,
}

impl Attachment {
    pub fn member(&self, locked: &mut Locked, process: &Process) -> &Member {
        self.member
            .get_or_init(|| locked.join(process.pid(), config::program()))
    }

    pub fn joined(&self) -> Option<&Member> {
        self.member.get()
    }
}

/// Lives in a page that the kernel zeroes in the child of every kind of fork. Zero is a new process.
pub struct Process {
    /// Differs from every ancestor's, unlike a pid in a new namespace.
    birth: AtomicU32,
    pid: AtomicU32,
    attachment: AtomicPtr<Attachment>,
    /// The tick at which the attachment, or the lack of one, was last confirmed.
    confirmed: AtomicI64,
    is_confirming: AtomicBool,
    creation_failed: AtomicI64,
    pub pressure: Pressure,
    totals: [AtomicU64; COUNTERS],
}

/// Each move to another segment leaves the old one's address space taken.
const MAX_MOVES: u32 = 1000;

static PROCESS: OnceRef<'static, Process> = OnceRef::new();
static BIRTHS: AtomicU32 = AtomicU32::new(0);
// Children inherit these.
pub static MAPPED: MappedFiles = MappedFiles::new();
static MOVES: AtomicU32 = AtomicU32::new(0);
static REFUSED: AtomicBool = AtomicBool::new(false);
static HAS_ATTACHED: AtomicBool = AtomicBool::new(false);
static KEEPS_AWAY: AtomicBool = AtomicBool::new(false);

#[cold]
fn new_page() -> Result<&'static Process, ()> {
    let page = allocator::map_zeroed::<Process>().ok_or(())?;
    // SAFETY: the page is ours, and zeroes are a valid `Process`.
    unsafe {
        madvise(
            page.as_ptr().cast(),
            size_of::<Process>(),
            Advice::LinuxWipeOnFork,
        )
        .map_err(|_| {
            stderr::warn(format_args!(
                "this kernel lacks MADV_WIPEONFORK; running uncached"
            ));
            config::switch_off();
        })?;
        Ok(page.as_ref())
    }
}

impl Process {
    #[inline]
    pub fn get() -> Option<&'static Self> {
        config::active()?;
        let process = PROCESS.get_or_try_init(new_page).ok()?;
        if process.birth.load(Acquire) == 0 {
            process.pid.store(getpid().as_raw_pid() as u32, Relaxed);
            let _ = process.birth.compare_exchange(
                0,
                BIRTHS.fetch_add(1, Relaxed) + 1,
                AcqRel,
                Acquire,
            );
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

    pub fn was_refused(&self) -> bool {
        REFUSED.load(Relaxed)
    }

    #[inline]
    pub fn attached(&self) -> Option<&'static Attachment> {
        // SAFETY: attachments are never freed.
        unsafe { self.attachment.load(Acquire).as_ref() }
    }

    /// The cache as of this tick. A reader creates it if need be; a writer has nobody to tell then.
    #[inline]
    pub fn attachment(
        &self,
        settings: &Settings,
        shelter: &Shelter,
        now: Tick,
        create: bool,
    ) -> Option<&'static Attachment> {
        if self.confirmed.load(Acquire) == now.0 {
            let attached = self.attached();
            if attached.is_some() || !create || self.creation_failed.load(Relaxed) == now.0 {
                return attached;
            }
        }
        shelter.run(|| self.exclusively(|| self.confirm(settings, now, create)))?
    }

    /// Call in the shelter.
    fn exclusively<T>(&self, step: impl FnOnce() -> Option<T>) -> Option<T> {
        if !self.is_caller() {
            return None;
        }
        while self.is_confirming.swap(true, Acquire) {
            sleep(Duration::from_micros(20));
        }
        let result = step();
        self.is_confirming.store(false, Release);
        result
    }

    fn confirm(&self, settings: &Settings, now: Tick, create: bool) -> Option<&'static Attachment> {
        let user = geteuid().as_raw();
        if self
            .attached()
            .is_some_and(|attached| attached.user != user || !attached.cache.is_current())
        {
            self.let_go();
        }
        if self.attached().is_none() && !self.was_refused() && !KEEPS_AWAY.load(Relaxed) {
            let attached = attach(settings, create).and_then(|cache| {
                allocator::leak(Attachment {
                    cache,
                    user,
                    member: OnceCell::new(),
                })
            });
            self.attachment.store(
                attached.map_or(ptr::null_mut(), |attached| {
                    ptr::from_ref(attached).cast_mut()
                }),
                Release,
            );
            self.pressure.start(now);
        }
        if create && self.attached().is_none() {
            self.creation_failed.store(now.0, Relaxed);
        }
        self.confirmed.store(now.0, Release);
        self.attached()
    }

    fn let_go(&self) {
        self.confirmed.store(0, Release);
        if let Some(attached) = self.attached() {
            self.attachment.store(ptr::null_mut(), Release);
            attached.cache.let_go();
            if MOVES.fetch_add(1, Relaxed) >= MAX_MOVES {
                KEEPS_AWAY.store(true, Relaxed);
            }
        }
    }

    /// After a change of user, the old user's data must be out of reach.
    pub fn follow_user(&self, shelter: &Shelter) {
        let has_changed = |attached: &Attachment| attached.user != geteuid().as_raw();
        shelter.run(|| {
            self.exclusively(|| {
                self.attached()
                    .is_some_and(has_changed)
                    .then(|| self.let_go())
            })
        });
    }

    pub fn add(&self, counters: &Counters) {
        for (total, count) in self
            .totals
            .iter()
            .zip(counters.0)
            .filter(|&(_, count)| count != 0)
        {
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

impl Context<'_> {
    /// For a process whose mappings will be locked in memory: the whole segment would be.
    pub fn keep_away(&mut self) {
        KEEPS_AWAY.store(true, Relaxed);
        self.wind_up();
        let process = self.process;
        let left = self.sheltered(|_| {
            process.exclusively(|| process.attached().inspect(|_| process.let_go()))
        });
        self.state.attachment = None;
        if let Some(attachment) = left.flatten().filter(|_| is_single_threaded()) {
            // SAFETY: the only thread has just dropped the last pointer to it.
            unsafe { attachment.cache.unmap() };
        }
    }
}

fn attach(settings: &Settings, create: bool) -> Option<Cache> {
    let opened = match settings.scope {
        _ if create => Cache::attach(settings),
        Scope::User => Cache::open(settings),
        Scope::Process => return None,
    };
    let cache = match opened {
        Ok(cache) => cache,
        Err(
            Refusal::Absent
            | Refusal::System(Errno::MFILE | Errno::NFILE)
            | Refusal::Folder(Errno::MFILE | Errno::NFILE),
        ) => return None,
        Err(_) if !create => return None,
        // A process that has had a cache may be changing its user or its root: it tries again.
        Err(_) if HAS_ATTACHED.load(Relaxed) => return None,
        Err(refusal) => {
            REFUSED.store(true, Relaxed);
            stderr::warn(format_args!(
                "{}: {refusal}; running uncached",
                Plain(segment::path(settings).bytes())
            ));
            return None;
        }
    };
    if !HAS_ATTACHED.swap(true, Relaxed)
        && let Some(message) = segment::disagreement(settings, cache.geometry())
    {
        stderr::warn(format_args!("{}", Plain(message.bytes())));
    }
    cache.mark_all_mapped(&MAPPED);
    if settings.coherence == Coherence::Open {
        cache.admit_open_user();
    }
    Some(cache)
}
