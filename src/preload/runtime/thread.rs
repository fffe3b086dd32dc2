//! Each thread's own state, so that a hit writes to no memory that another thread uses.

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use pcc_system::calls::syscall;

use super::own_stack::OwnStack;
use super::process::Host;
use super::{allocator, config, symbols};

// `thread_local!` in a shared library goes through `__tls_get_addr`, which may call `malloc`.
std::arch::global_asm!(
    ".section .tbss,\"awT\",@nobits",
    ".p2align 3",
    ".globl pcc_thread",
    ".hidden pcc_thread",
    "pcc_thread: .zero 24",
    ".text",
);

#[inline(always)]
fn own_pointer<S>() -> *mut *const Thread<S> {
    let address;
    // SAFETY: computes the address of this thread's `pcc_thread`.
    unsafe {
        std::arch::asm!("mov {0}, fs:0", "add {0}, [rip + pcc_thread@GOTTPOFF]", out(reg) address, options(pure, nostack, readonly));
    }
    address
}

/// No call takes more of the program's stack.
const STACK_NEEDED: usize = 8192;

/// The start and the length of the last bytes of this thread's signal stack.
#[inline(always)]
fn cramped_range() -> *mut [usize; 2] {
    own_pointer::<()>().wrapping_add(1).cast()
}

/// Signal stacks are often just large enough for their handler.
pub fn note_signal_stack(bottom: usize, size: usize) {
    // SAFETY: the variable is this thread's.
    unsafe { cramped_range().write_volatile([bottom, size.min(STACK_NEEDED)]) };
}

static MAY_HIDE_SIGNAL_STACK: AtomicBool = AtomicBool::new(false);

/// With `SS_AUTODISARM` the kernel does not say that a handler runs on the signal stack.
pub fn note_hidden_signal_stack() {
    MAY_HIDE_SIGNAL_STACK.store(true, Relaxed);
}

#[inline(always)]
fn is_cramped() -> bool {
    let here: usize;
    // SAFETY: copies a register, and reads a variable of this thread's.
    let [bottom, length] = unsafe {
        std::arch::asm!("mov {}, rsp", out(reg) here, options(nomem, nostack, preserves_flags));
        cramped_range().read()
    };
    here.wrapping_sub(bottom) < length
}

/// What a thread keeps between calls.
///
/// # Safety
/// Zeroes must be a new one, and only one type may implement this: there is one pointer a thread.
pub unsafe trait ThreadState: Sized + 'static {
    /// Drops what belongs to the parent process.
    fn start_over(&mut self);
    /// Resets what a call may have left half changed outside our own stack.
    fn recover(&mut self);
    /// Leaves nothing behind in the thread.
    fn wind_up(&mut self, host: Host);
    /// Whether an address is readable, and in the stack that the calling thread was born with.
    fn is_on_home_stack(address: usize) -> bool;
}

/// Never freed: the next thread reuses it, and `exit` may look at it.
#[repr(C)]
pub struct Thread<S> {
    pub stack: OwnStack,
    /// For hints that are read without taking the state.
    pub hints: [AtomicU64; 8],
    /// While the state is in use, the address of a `Mark` on its user's stack.
    user: AtomicUsize,
    is_taken: AtomicBool,
    /// It may make system calls of ours without its state.
    is_working: AtomicBool,
    /// That of the process that the state belongs to.
    birth: AtomicU32,
    next: *const Thread<S>,
    state: UnsafeCell<S>,
}

static THREADS: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
/// The key whose destructor tells of a thread's end, plus one.
static KEY: AtomicU32 = AtomicU32::new(0);

/// A word on the stack of a call in progress.
#[derive(Default)]
pub struct Mark(usize);

/// Stands for the mark of a thread that is collecting the others' counts.
const VISITOR: usize = 1;

/// A thread's state, for the length of one call.
pub struct Entered<'a, S> {
    pub host: Host,
    pub state: &'a mut S,
    user: &'a AtomicUsize,
}

pub fn watch_thread_exits<S: ThreadState>() {
    extern "C" fn on_exit<S: ThreadState>(thread: *mut c_void) {
        // SAFETY: the key's value is a `Thread`, and those are never freed.
        let thread = unsafe { &*thread.cast::<Thread<S>>() };
        // A cancelled thread may have left a call unfinished.
        if thread.user.load(Acquire) > VISITOR {
            thread.recover();
        }
        if let Some(entered) = thread.enter(&mut Mark::default()) {
            entered.state.wind_up(entered.host);
        }
        // SAFETY: the variable is this thread's. A later destructor that reads gets a state again.
        unsafe { own_pointer::<S>().write(ptr::null()) };
        thread.is_taken.store(false, Release);
    }
    // Keys from 32 on would make `pthread_setspecific` allocate.
    if let Some(key @ ..32) = symbols::create_key(on_exit::<S>) {
        KEY.store(key + 1, Release);
    }
}

impl<S: ThreadState> Thread<S> {
    /// The calling thread's, unless pcc is off, the caller is the library itself, or its signal
    /// stack is nearly used up.
    #[inline]
    pub fn current() -> Option<&'static Self> {
        (!is_cramped()).then(Self::current_on_any_stack)?
    }

    /// For a caller that moves to our own stack at once.
    #[inline]
    pub fn current_on_any_stack() -> Option<&'static Self> {
        config::active()?;
        Self::existing()
            .or_else(Self::adopt)
            .filter(|thread| !thread.stack.is_occupied())
    }

    #[inline]
    pub fn existing() -> Option<&'static Self> {
        // SAFETY: the variable is null or points to a `Thread`.
        unsafe { own_pointer::<S>().read_volatile().as_ref() }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: the list holds only `Thread`s, and `next` does not change once one is on it.
        unsafe {
            std::iter::successors(THREADS.load(Acquire).cast::<Self>().as_ref(), |thread| {
                thread.next.as_ref()
            })
        }
    }

    #[cold]
    fn adopt() -> Option<&'static Self> {
        let unused = Self::all()
            .find(|thread| !thread.is_taken.load(Relaxed) && !thread.is_taken.swap(true, Acquire));
        let thread = unused.or_else(|| {
            let thread = allocator::map_zeroed::<Self>()?.as_ptr();
            // SAFETY: zeroes are a valid `Thread`, and nobody else has it before the update succeeds.
            unsafe {
                (*thread).is_taken.store(true, Relaxed);
                let _ = THREADS.fetch_update(AcqRel, Acquire, |head| {
                    (*thread).next = head.cast();
                    Some(thread.cast())
                });
                thread.as_ref()
            }
        })?;
        // SAFETY: the variable is this thread's, and the key is ours.
        unsafe {
            own_pointer().write_volatile(thread);
            if let Some(key) = KEY.load(Acquire).checked_sub(1) {
                symbols::set_key(key, ptr::from_ref(thread).cast());
            }
        }
        Some(thread)
    }

    /// Takes the calling thread's state. `None` in a signal handler that interrupted its use.
    #[inline(always)]
    pub fn enter<'a>(&'static self, mark: &'a mut Mark) -> Option<Entered<'a, S>> {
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
        let entered = self.entered(&self.stack)?;
        let (old, birth) = (self.birth.load(Relaxed), entered.host.process.birth());
        if old != birth {
            if old != 0 {
                entered.state.start_over();
            }
            self.birth.store(birth, Relaxed);
        }
        Some(entered)
    }

    /// Takes any thread's state, if it is idle and belongs to this process and not to its parent.
    pub fn visit(&'static self, stack: &'static OwnStack) -> Option<Entered<'static, S>> {
        self.user
            .compare_exchange(0, VISITOR, Acquire, Relaxed)
            .ok()?;
        self.entered(stack)
            .filter(|entered| self.birth.load(Relaxed) == entered.host.process.birth())
    }

    #[inline]
    fn entered<'a>(&'static self, stack: &'static OwnStack) -> Option<Entered<'a, S>> {
        let Some(host) = Host::new(stack) else {
            self.user.store(0, Release);
            return None;
        };
        // SAFETY: the caller has set `user`, which makes it the state's only user.
        let state = unsafe { &mut *self.state.get() };
        Some(Entered {
            host,
            state,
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
        if old == VISITOR || !S::is_on_home_stack(old) {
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
                && S::is_on_home_stack(new)
                && is_known
                && !MAY_HIDE_SIGNAL_STACK.load(Relaxed)
                && alternate.ss_flags & libc::SS_ONSTACK == 0;
            is_further_out || (old as *const usize).read_volatile() != !old
        }
    }

    #[cold]
    fn recover(&self) {
        // SAFETY: the state's last user is gone.
        unsafe { (*self.state.get()).recover() };
        self.user.store(0, Release);
    }

    /// Runs `step` as one of our calls, unless pcc has been switched off.
    #[inline]
    pub fn work<T>(&self, step: impl FnOnce() -> T) -> Option<T> {
        let was_working = self.is_working.swap(true, SeqCst);
        let result = config::active().map(|_| step());
        self.is_working.store(was_working, Release);
        result
    }

    /// Whether another thread of the process with this birth is in one of our calls.
    pub fn is_any_other_busy(birth: u32) -> bool {
        let own = Self::existing().map_or(ptr::null(), ptr::from_ref);
        Self::all().any(|thread| {
            !ptr::eq(thread, own)
                && thread.birth.load(Relaxed) == birth
                && (thread.user.load(Acquire) != 0
                    || thread.is_working.load(Acquire)
                    || thread.stack.is_occupied())
        })
    }

    /// The state of a call that a signal handler has interrupted, if there is one.
    pub fn interrupted(&self) -> Option<*const S> {
        (self.user.load(Relaxed) != 0).then_some(self.state.get().cast_const())
    }
}

impl<S> Drop for Entered<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.user.store(0, Release);
    }
}
