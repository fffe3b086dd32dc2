//! Where the slow paths run: on a stack of the library's own, with signals blocked.
//!
//! No handler can then run while a lock, a slot or a descriptor is held, so none can deadlock on it,
//! see it, or leave it behind by `siglongjmp`. A disk read cannot be interrupted in the kernel
//! either. The stack makes the program's own size of no concern.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pcc_system::calls::syscall;

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The kernel would kill for these if they were blocked when raised.
const SYNCHRONOUS: u64 =
    bit(libc::SIGSEGV) | bit(libc::SIGBUS) | bit(libc::SIGSYS) | bit(libc::SIGTRAP);

pub struct BlockedSignals {
    before: u64,
}

fn set_mask(how: i32, mask: u64) -> Option<u64> {
    let mut before = 0u64;
    // SAFETY: both sets are 8 bytes long.
    unsafe {
        syscall(
            libc::SYS_rt_sigprocmask,
            [
                how as usize,
                &raw const mask as usize,
                &raw mut before as usize,
                8,
                0,
                0,
            ],
        )
    }
    .ok()?;
    Some(before)
}

fn has_default_action(signal: i32) -> bool {
    let mut action = [0usize; 4];
    let arguments = [signal as usize, 0, &raw mut action as usize, 8, 0, 0];
    // SAFETY: the kernel writes one `sigaction` of its own form, which starts with the handler.
    unsafe { syscall(libc::SYS_rt_sigaction, arguments) }.is_ok() && action[0] == libc::SIG_DFL
}

impl BlockedSignals {
    pub fn new() -> Option<Self> {
        set_mask(libc::SIG_BLOCK, !SYNCHRONOUS).map(|before| Self { before })
    }

    /// Also those that a fault raises, which another process may send as well.
    pub fn all() -> Option<Self> {
        set_mask(libc::SIG_BLOCK, u64::MAX).map(|before| Self { before })
    }

    pub fn pending() -> u64 {
        let mut pending = 0u64;
        // SAFETY: the set is 8 bytes long.
        let _ = unsafe {
            syscall(
                libc::SYS_rt_sigpending,
                [&raw mut pending as usize, 8, 0, 0, 0, 0],
            )
        };
        pending
    }

    /// Runs `step`, and takes back those of `signals` that it raised.
    pub fn discarding<T>(&self, signals: &[i32], step: impl FnOnce() -> T) -> T {
        let pending = Self::pending();
        let result = step();
        let ours = signals.iter().fold(0, |set, &signal| set | bit(signal)) & !pending;
        let no_wait = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: the kernel reads the set and the timeout.
        let _ = unsafe {
            syscall(
                libc::SYS_rt_sigtimedwait,
                [
                    &raw const ours as usize,
                    0,
                    &raw const no_wait as usize,
                    8,
                    0,
                    0,
                ],
            )
        };
        result
    }
}

impl Drop for BlockedSignals {
    fn drop(&mut self) {
        set_mask(libc::SIG_SETMASK, self.before);
    }
}

const STACK_BYTES: usize = 128 << 10;

/// One thread's. All zeroes is a new one.
#[repr(C, align(16))]
pub struct OwnStack {
    stack: UnsafeCell<[u8; STACK_BYTES]>,
    /// Only its own thread writes it.
    occupied: AtomicBool,
    /// The signals that the program had blocked when the stack was entered.
    program_mask: Cell<u64>,
    is_announced: Cell<bool>,
}

impl OwnStack {
    /// A hook that finds this true was called by the library itself.
    #[inline]
    pub fn is_occupied(&self) -> bool {
        self.occupied.load(Relaxed)
    }

    /// `None` if signals cannot be blocked.
    #[inline(never)]
    pub fn run<T>(&self, step: impl FnOnce() -> T) -> Option<T> {
        // Inlined, a step's buffers would be part of this frame, which is on the program's stack.
        #[inline(never)]
        fn apart<T>(step: impl FnOnce() -> T) -> T {
            step()
        }
        if self.is_occupied() {
            return Some(apart(step));
        }
        self.run_blocked(&BlockedSignals::new()?, step)
    }

    /// For a wait on a daemon, which may never end: the signals by which users end a program are let
    /// in, if they would run no handler. Call on this stack.
    pub fn killably<T>(&self, step: impl FnOnce() -> T) -> T {
        use libc::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
        let deadly = [SIGHUP, SIGINT, SIGQUIT, SIGALRM, SIGTERM]
            .into_iter()
            .filter(|&signal| has_default_action(signal))
            .fold(0, |set, signal| set | bit(signal))
            & !self.program_mask.get();
        let _restore = set_mask(libc::SIG_UNBLOCK, deadly).map(|before| BlockedSignals { before });
        step()
    }

    pub fn run_blocked<T>(&self, signals: &BlockedSignals, step: impl FnOnce() -> T) -> Option<T> {
        extern "C" fn enter(step: &mut &mut dyn FnMut()) {
            step();
        }
        let (mut step, mut result) = (Some(step), None);
        let mut once: &mut dyn FnMut() = &mut || result = step.take().map(|step| step());
        if self.is_occupied() {
            once();
            return result;
        }
        self.occupied.store(true, Relaxed);
        if !self.is_announced.replace(true) {
            let bottom = self.stack.get() as usize;
            super::checkers::announce_stack(bottom, bottom + STACK_BYTES);
        }
        self.program_mask.set(signals.before);
        // SAFETY: the stack is this thread's and unoccupied, and its top is aligned. `enter` keeps
        // r12, as the calling convention demands, and cannot unwind. errno's address is always valid.
        unsafe {
            let errno = *libc::__errno_location();
            std::arch::asm!(
                "mov r12, rsp",
                "mov rsp, {top}",
                "call {enter}",
                "mov rsp, r12",
                top = in(reg) self.stack.get().add(1),
                enter = sym enter,
                in("rdi") &mut once,
                out("r12") _,
                clobber_abi("C"),
            );
            *libc::__errno_location() = errno;
        }
        self.occupied.store(false, Relaxed);
        result
    }
}
