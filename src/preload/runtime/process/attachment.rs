//! A process's hold on its cache: attaching, following it to a new segment, and letting go.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU32};
use std::time::Duration;

use pcc_cache::segment::{self, Refusal};
use pcc_cache::{Cache, Locked, MappedFiles, Member};
use pcc_settings::{Coherence, Scope, Settings};
use pcc_system::clock::{Tick, sleep};
use pcc_system::text::Plain;
use rustix::io::Errno;
use rustix::process::geteuid;

use super::exclusive::Once;
use crate::runtime::symbols::is_single_threaded;
use crate::runtime::{allocator, config, stderr};

/// Each move to another segment leaves the old one's address space taken.
const MAX_MOVES: u32 = 1000;

// Children inherit these.
pub static MAPPED: MappedFiles = MappedFiles::new();
static MOVES: AtomicU32 = AtomicU32::new(0);
static REFUSED: AtomicBool = AtomicBool::new(false);
static HAS_ATTACHED: AtomicBool = AtomicBool::new(false);
static KEEPS_AWAY: AtomicBool = AtomicBool::new(false);

/// Never freed: another thread may be in the middle of a hit when the process moves on.
pub struct Attachment {
    pub cache: Cache,
    pub since: Tick,
    user: u32,
    /// Set under the cache's lock, so nobody ever waits for it.
    member: Once<Member>,
}

impl Attachment {
    pub fn member(&self, locked: &mut Locked, pid: u32) -> &Member {
        self.member
            .get_or_init(|| locked.join(pid, config::program()))
    }

    pub fn joined(&self) -> Option<&Member> {
        self.member.get()
    }
}

/// Whether the process has said why it runs uncached.
pub fn was_refused() -> bool {
    REFUSED.load(Relaxed)
}

/// All zeroes is a process that has not attached yet.
pub(super) struct Link {
    attachment: AtomicPtr<Attachment>,
    /// The tick at which the attachment, or the lack of one, was last confirmed.
    confirmed: AtomicI64,
    is_confirming: AtomicBool,
    creation_failed: AtomicI64,
}

impl Link {
    #[inline]
    pub fn attached(&self) -> Option<&'static Attachment> {
        // SAFETY: attachments are never freed.
        unsafe { self.attachment.load(Acquire).as_ref() }
    }

    /// The answer of `confirm`, if it has been given during this tick.
    #[inline]
    pub fn confirmed_at(&self, now: Tick, create: bool) -> Option<Option<&'static Attachment>> {
        (self.confirmed.load(Acquire) == now.0)
            .then(|| self.attached())
            .filter(|attached| {
                attached.is_some() || !create || self.creation_failed.load(Relaxed) == now.0
            })
    }

    /// The methods below are steps for this. Call on our own stack.
    pub fn exclusively<T>(&self, step: impl FnOnce() -> T) -> T {
        while self.is_confirming.swap(true, Acquire) {
            sleep(Duration::from_micros(20));
        }
        let result = step();
        self.is_confirming.store(false, Release);
        result
    }

    pub fn confirm(
        &self,
        settings: &Settings,
        now: Tick,
        create: bool,
    ) -> Option<&'static Attachment> {
        let user = geteuid().as_raw();
        if self
            .attached()
            .is_some_and(|attached| attached.user != user || !attached.cache.is_current())
        {
            self.let_go();
        }
        if self.attached().is_none() && !was_refused() && !KEEPS_AWAY.load(Relaxed) {
            let attached = attach(settings, create).and_then(|cache| {
                allocator::leak(Attachment {
                    cache,
                    since: now,
                    user,
                    member: Once::default(),
                })
            });
            let pointer = attached.map_or(ptr::null(), ptr::from_ref);
            self.attachment.store(pointer.cast_mut(), Release);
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

    pub fn follow_user(&self) -> Option<()> {
        (self.attached()?.user != geteuid().as_raw()).then(|| self.let_go())
    }

    /// # Safety
    /// The calling thread must have dropped its pointers to the attachment.
    pub unsafe fn keep_away(&self) -> Option<()> {
        KEEPS_AWAY.store(true, Relaxed);
        let left = self.attached()?;
        self.let_go();
        // SAFETY: the only thread has dropped the last pointer to it.
        is_single_threaded().then(|| unsafe { left.cache.unmap() })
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
        Err(Refusal::System(error) | Refusal::Folder(error))
            if crate::runtime::sandbox::explains(error) =>
        {
            REFUSED.store(true, Relaxed);
            return None;
        }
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
