//! Each thread's own state, so that a hit writes to no memory that another thread uses.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ops::{Deref, DerefMut};
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};

use pcc_cache::counters::Counters;
use pcc_settings::Settings;
use pcc_system::calls::syscall;
use pcc_system::clock::Tick;

use crate::batch::Batch;
use crate::descriptor::Descriptors;
use crate::flights::Flights;
use crate::process::{Attachment, Process};
use crate::record::Recorder;
use crate::shelter::Shelter;
use crate::signature::{Unwinder, is_on_home_stack};
use crate::streams::Streams;
use crate::{allocator, config};

// `thread_local!` in a shared library goes through `__tls_get_addr`, which may call `malloc`.
std::arch::global_asm!(
    ".section .tbss,\"awT\",@nobits",
    ".p2align 3",
    ".globl pcc_thread",
    ".hidden pcc_thread",
    "pcc_thread: .zero 8",
    ".text",
);

#[inline(always)]
fn own_pointer() -> *mut *const Thread {
    let address;
    // SAFETY: computes the address of this thread's `pcc_thread`.
    unsafe {
        std::arch::asm!("mov {0}, fs:0", "add {0}, [rip + pcc_thread@GOTTPOFF]", out(reg) address, options(pure, nostack, readonly));
    }
    address
}

/// All zeroes is a new one.
pub struct State {
    birth: u32,
    /// The cache that the batch and the descriptors' handles refer to.
    pub attachment: Option<&'static Attachment>,
    /// The tick of the last housekeeping.
    pub tick: Tick,
    pub counts: Counters,
    pub streams: Streams,
    pub batch: Batch,

    pub flights: Flights,
    pub recorder: Recorder,
    pub unwinder: Unwinder,
}

/// Never freed: the next thread reuses it, and `exit` may look at it.
#[repr(C)]
pub struct Thread {
    pub shelter: Shelter,
    /// While the state is in use, the address of a `Mark` on its user's stack.
    user: AtomicUsize,
    is_taken: AtomicBool,
    next: *const Thread,
    descriptors: UnsafeCell<Descriptors>,
    state: UnsafeCell<State>,
}

static THREADS: AtomicPtr<Thread> = AtomicPtr::new(ptr::null_mut());
/// The key whose destructor tells of a thread's end, plus one.
static KEY: AtomicU32 = AtomicU32::new(0);

/// A word on the stack of a call in progress.
#[derive(Default)]
pub struct Mark(usize);

/// Stands for the mark of a thread that is collecting the others' counts.
const VISITOR: usize = 1;

/// A thread's state, with all that the slow paths need beside it.
pub struct Context<'a> {
    pub settings: &'static Settings<'static>,
    pub process: &'static Process,
    /// The calling thread's.
    pub shelter: &'static Shelter,
    pub state: &'a mut State,
}

/// A context for the length of one call.
pub struct Entered<'a> {
    pub context: Context<'a>,
    /// Apart from the state, so that a read can hold its record while it uses the rest.
    pub descriptors: &'a mut Descriptors,
    user: &'a AtomicUsize,
}

pub fn watch_thread_exits() {
    extern "C" fn on_exit(thread: *mut c_void) {
        // SAFETY: the key's value is a `Thread`, and those are never freed.
        let thread = unsafe { &*thread.cast::<Thread>() };
        // A cancelled thread may have left a call unfinished.
        if thread.user.load(Acquire) > VISITOR {
            thread.recover();
        }
        if let Some(mut context) = thread.enter(&mut Mark::default()) {
            context.wind_up();
        }
        // SAFETY: the variable is this thread's. A later destructor that reads gets a state again.
        unsafe { own_pointer().write(ptr::null()) };
        thread.is_taken.store(false, Release);
    }
    let mut key = 0;
    // SAFETY: `key` is valid for writing. Keys from 32 on would make `pthread_setspecific` allocate.
    if unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) } == 0 && key < 32 {
        KEY.store(key + 1, Release);
    }
}

impl Thread {
    /// The calling thread's, unless pcc is off or the caller is the library itself.
    #[inline]
    pub fn current() -> Option<&'static Thread> {
        config::active()?;
        Self::existing()
            .or_else(Self::adopt)
            .filter(|thread| !thread.shelter.is_occupied())
    }

    #[inline]
    pub fn existing() -> Option<&'static Thread> {
        // SAFETY: the variable is null or points to a `Thread`.
        unsafe { own_pointer().read_volatile().as_ref() }
    }

    pub fn all() -> impl Iterator<Item = &'static Thread> {
        // SAFETY: the list holds only `Thread`s, and `next` does not change once one is on it.
        unsafe {
            std::iter::successors(THREADS.load(Acquire).as_ref(), |thread| {
                thread.next.as_ref()
            })
        }
    }

    #[cold]
    fn adopt() -> Option<&'static Thread> {
        let unused = Self::all()
            .find(|thread| !thread.is_taken.load(Relaxed) && !thread.is_taken.swap(true, Acquire));
        let thread = unused.or_else(|| {
            let thread = allocator::map_zeroed::<Thread>()?.as_ptr();
            // SAFETY: zeroes are a valid `Thread`, and nobody else has it before the update succeeds.
            unsafe {
                (*thread).is_taken.store(true, Relaxed);
                let _ = THREADS.fetch_update(AcqRel, Acquire, |head| {
                    (*thread).next = head;
                    Some(thread)
                });
                thread.as_ref()
            }
        })?;
        // SAFETY: the variable is this thread's, and the key is ours.
        unsafe {
            own_pointer().write_volatile(thread);
            if let Some(key) = KEY.load(Acquire).checked_sub(1) {
                libc::pthread_setspecific(key, ptr::from_ref(thread).cast());
            }
        }
        Some(thread)
    }

    /// Takes the calling thread's state. `None` in a signal handler that interrupted its use.
    #[inline(always)]
    pub fn enter<'a>(&'static self, mark: &'a mut Mark) -> Option<Entered<'a>> {
        let address = ptr::from_mut(mark) as usize;
        // SAFETY: `mark` is valid. The write must happen, though only `was_abandoned` reads it.
        unsafe { (&raw mut mark.0).write_volatile(!address) };
        if let Err(old) = self.user.compare_exchange(0, address, Acquire, Relaxed) {
            if !self.was_abandoned(old, address) {
                return None;
            }
            self.recover();
            self.user
                .compare_exchange(0, address, Acquire, Relaxed)
                .ok()?;
        }
        let mut entered = self.entered(&self.shelter)?;
        if entered.state.birth != entered.process.birth() {
            entered.descriptors.clear();
            entered.state.start_over();
            entered.state.birth = entered.process.birth();
        }
        Some(entered)
    }

    /// Takes any thread's state, if it is idle and belongs to this process and not to its parent.
    pub fn visit(&'static self, shelter: &'static Shelter) -> Option<Entered<'static>> {
        self.user
            .compare_exchange(0, VISITOR, Acquire, Relaxed)
            .ok()?;
        self.entered(shelter)
            .filter(|entered| entered.state.birth == entered.process.birth())
    }

    #[inline]
    fn entered<'a>(&'static self, shelter: &'static Shelter) -> Option<Entered<'a>> {
        let Some((settings, process)) = config::active().zip(Process::get()) else {
            self.user.store(0, Release);
            return None;
        };
        // SAFETY: the caller has set `user`, which makes it the state's only user.
        let (state, descriptors) =
            unsafe { (&mut *self.state.get(), &mut *self.descriptors.get()) };
        Some(Entered {
            context: Context {
                settings,
                process,
                shelter,
                state,
            },
            descriptors,
            user: &self.user,
        })
    }

    /// Whether the call that left the mark at `old` is provably over: a handler left it by `siglongjmp`.
    #[cold]
    fn was_abandoned(&self, old: usize, new: usize) -> bool {
        // A handler's frames are at least a signal frame away from those that it interrupted.
        if old.abs_diff(new) < 512 {
            return true;
        }
        if old == VISITOR || !is_on_home_stack(old) {
            return false;
        }
        // SAFETY: the home stack is readable, and the kernel writes one `stack_t`.
        unsafe {
            let mut alternate: libc::stack_t = std::mem::zeroed();
            let is_known = syscall(
                libc::SYS_sigaltstack,
                [0, &raw mut alternate as usize, 0, 0, 0, 0],
            )
            .is_ok();
            let is_further_out = new > old
                && is_on_home_stack(new)
                && is_known
                && alternate.ss_flags & libc::SS_ONSTACK == 0;
            is_further_out || (old as *const usize).read_volatile() != !old
        }
    }

    /// Resets what a call may have left half changed outside the shelter.
    #[cold]
    fn recover(&self) {
        // SAFETY: the state's last user is gone, and zeroes are a new unwinder.
        unsafe {
            let state = &mut *self.state.get();
            (&raw mut state.unwinder).write_bytes(0, 1);
            (*self.descriptors.get()).clear();
        }
        self.user.store(0, Release);
    }

    /// In the child of a `fork` from a signal handler, the interrupted hit goes on without the
    /// segment, which children do not inherit. Zeroes in its place make that a miss.
    pub fn after_fork(&self) {
        // SAFETY: the child has one thread, and this reads one pointer.
        let attachment = unsafe { (&raw const (*self.state.get()).attachment).read_volatile() };
        if let Some(attachment) = attachment.filter(|_| self.user.load(Relaxed) != 0) {
            attachment.cache.let_go();
        }
    }
}

impl State {
    /// Drops what belongs to the parent process.
    #[cold]
    fn start_over(&mut self) {
        if self.birth != 0 {
            self.attachment = None;
            self.tick = Tick::default();
            self.counts = Counters::default();
            self.batch.clear();
            self.flights.disinherit();
            self.recorder.clear();
        }
    }

    pub fn is_inherited(&self, process: &Process) -> bool {
        self.birth != process.birth()
    }
}

impl<'a> Deref for Entered<'a> {
    type Target = Context<'a>;

    fn deref(&self) -> &Context<'a> {
        &self.context
    }
}

impl DerefMut for Entered<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.context
    }
}

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        self.user.store(0, Release);
    }
}

impl Context<'_> {
    /// Runs a slow path in the shelter.
    #[inline]
    pub fn sheltered<T>(&mut self, step: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let shelter = self.shelter;
        shelter.run(|| (!self.state.is_inherited(self.process)).then(|| step(self)))?
    }
}
