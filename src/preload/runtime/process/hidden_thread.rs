//! The one thread that the library may have, which libc knows nothing of.
//!
//! A thread of `pthread_create` would call the program's `malloc`, make stdio take locks, and outlive
//! the main thread's `pthread_exit`. This one is made by `clone`, and
//!
//! 1. blocks every signal from its first instruction on;
//! 2. has a table of descriptors of its own, empty before `start` returns;
//! 3. has zeroes for thread-local storage, enough for `errno`, so it may call no more of libc than `memcpy`;
//! 4. must map no memory, which might land where the program is about to map its own;
//! 5. keeps the credentials and filters of its starter, so it must be stopped before those change.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use pcc_system::PAGE;
use pcc_system::calls::{Fd, each_descriptor, read_text, syscall};
use pcc_system::clock::{sleep, timespec};
use rustix::fs::OFlags;
use rustix::thread::futex;

use crate::runtime::allocator::Zeroed;
use crate::runtime::own_stack::BlockedSignals;

/// Those of `pthread_create`, which is what a seccomp filter expects.
const FLAGS: i32 = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_CLEARTID;
/// Its work runs on an `OwnStack`.
const STACK_BYTES: usize = 32 << 10;
/// For libc's description of a thread.
const CONTROL_BLOCK_BYTES: usize = 8 << 10;
const PATIENCE: Duration = Duration::from_millis(5);

const STARTING: u32 = 0;
const RUNNING: u32 = 1;
const STOPPING: u32 = 2;

/// Returns the thread's exit status.
pub type Work = fn(&'static HiddenThread) -> i32;

/// All zeroes is none. One thread at a time may call `start` and `stop`.
pub struct HiddenThread {
    /// The thread's id, until the kernel clears it as the thread ends.
    living: AtomicU32,
    /// The same, until the thread has left its process.
    id: AtomicU32,
    state: AtomicU32,
    shares_descriptors: AtomicBool,
    /// The thread pointer. The stack lies below the storage.
    pointer: AtomicUsize,
    stack_top: AtomicUsize,
}

impl HiddenThread {
    pub fn is_running(&self) -> bool {
        self.living.load(SeqCst) != 0
    }

    pub fn has_id(&self, id: u32) -> bool {
        id != 0 && self.living.load(SeqCst) == id
    }

    /// Without `close_range` the thread gets copies of all descriptors, and closes each.
    pub fn start(&'static self, work: Work, may_close_range: bool) -> Option<()> {
        self.stop();
        self.make_memory()?;
        self.state.store(STARTING, SeqCst);
        let has_close_range = may_close_range && close_range(u32::MAX, 0);
        self.shares_descriptors.store(has_close_range, SeqCst);
        let flags = FLAGS
            & !if has_close_range {
                0
            } else {
                libc::CLONE_FILES
            };
        let signals = BlockedSignals::all()?;
        let id: isize;
        // SAFETY: the stack, the storage and `self` last for ever, and the last thread that used them has
        // ended. The new thread gets our registers, and never returns from `enter`.
        unsafe {
            std::arch::asm!(
                "syscall",
                "test rax, rax",
                "jnz 2f",
                "xor ebp, ebp",
                "mov rdi, r12",
                "mov rsi, r13",
                "call {enter}",
                "2:",
                enter = sym enter,
                inlateout("rax") libc::SYS_clone => id,
                in("rdi") flags as usize,
                in("rsi") self.stack_top.load(SeqCst),
                in("rdx") self.living.as_ptr(),
                in("r10") self.living.as_ptr(),
                in("r8") self.pointer.load(SeqCst),
                in("r12") self,
                in("r13") work,
                lateout("rcx") _,
                lateout("r11") _,
            );
        }
        drop(signals);
        self.id.store(u32::try_from(id).ok()?, SeqCst);
        while self.state.load(SeqCst) == STARTING && self.is_running() {
            wait(&self.state, STARTING, PATIENCE);
        }
        // One that gave up may still hold copies of the program's descriptors.
        if !self.is_running() {
            self.stop();
        }
        self.is_running().then_some(())
    }

    fn make_memory(&self) -> Option<()> {
        if self.pointer.load(SeqCst) != 0 {
            return Some(());
        }
        let own: usize;
        // SAFETY: the first word of a thread's control block is its address, and errno's is always valid.
        let errno = unsafe {
            std::arch::asm!("mov {}, fs:0", out(reg) own, options(nostack, readonly));
            libc::__errno_location() as usize
        };
        let pointer_at = STACK_BYTES + own.saturating_sub(errno).next_multiple_of(PAGE);
        let words = Zeroed::<usize>::new((pointer_at + CONTROL_BLOCK_BYTES) / 8)?.leak();
        let start = words.as_mut_ptr() as usize;
        // glibc keeps the block's address in its third word too.
        for word in [0, 2] {
            words[pointer_at / 8 + word] = start + pointer_at;
        }
        self.stack_top.store(start + STACK_BYTES, SeqCst);
        self.pointer.store(start + pointer_at, SeqCst);
        Some(())
    }

    /// Returns when the kernel no longer counts the thread as one of the process's.
    pub fn stop(&self) {
        let id = self.id.swap(0, SeqCst);
        if id == 0 {
            return;
        }
        self.state.store(STOPPING, SeqCst);
        let _ = futex::wake(&self.state, futex::Flags::empty(), 1);
        let was_running = self.is_running();
        while self.is_running() {
            wait(&self.living, id, PATIENCE);
        }
        // It is still counted for a moment, or until a debugger has collected it. If it ended long ago,
        // its id may be another's.
        for _ in 0..if was_running { 20_000 } else { 200 } {
            let arguments = [id as usize, libc::RLIMIT_CORE as usize, 0, 0, 0, 0];
            // SAFETY: with no pointers the call only looks the thread up.
            if unsafe { syscall(libc::SYS_prlimit64, arguments) }.is_err() {
                break;
            }
            sleep(Duration::from_micros(20));
        }
        // The id goes just before the thread leaves the list, under a lock that this call takes too.
        BlockedSignals::pending();
    }

    /// For the thread itself. False if it is to end.
    pub fn rest(&self, time: Duration) -> bool {
        wait(&self.state, RUNNING, time);
        self.state.load(SeqCst) == RUNNING
    }

    /// For the thread itself: its exit status, if all others have ended by the bare system call, or if
    /// it can no longer tell.
    pub fn status_if_alone() -> Option<i32> {
        read_text(c"/proc/self/stat", &mut [0; 1024]).map_or(Some(0), alone_with)
    }
}

fn alone_with(stat: &str) -> Option<i32> {
    let field = |number: usize| stat.rsplit_once(") ")?.1.split(' ').nth(number - 3);
    // The first thread stays as a zombie.
    ((field(3)?, field(20)?) == ("Z", "2"))
        .then(|| field(52).and_then(|code| code.trim().parse::<i32>().ok()))
        .map(|code| match code.unwrap_or(0) {
            code if code & 0x7f == 0 => code >> 8,
            // A seccomp filter has killed it, which must not look like success.
            signal => 128 + (signal & 0x7f),
        })
}

/// The kernel's wake-up at a thread's end is not a private one.
fn wait(word: &AtomicU32, value: u32, most: Duration) {
    let _ = futex::wait(word, futex::Flags::empty(), value, Some(&timespec(most)));
}

fn close_range(first: u32, flags: u32) -> bool {
    let arguments = [first as usize, u32::MAX as usize, flags as usize, 0, 0, 0];
    // SAFETY: the callers name no descriptor, or those of a table that is the caller's alone.
    unsafe { syscall(libc::SYS_close_range, arguments) }.is_ok()
}

/// POSIX locks belong to a table of descriptors, so the program keeps its own.
fn close_copies() -> Option<()> {
    each_descriptor(|number| {
        // SAFETY: the table is this thread's alone.
        unsafe { rustix::io::close(number) };
        Some(())
    })
}

#[allow(improper_ctypes_definitions)]
extern "C" fn enter(thread: &'static HiddenThread, work: Work) -> ! {
    let is_apart = match thread.shares_descriptors.load(SeqCst) {
        true => close_range(0, libc::CLOSE_RANGE_UNSHARE),
        false => close_copies().is_some(),
    };
    let mut status = 0;
    if is_apart {
        if let Ok(name) = Fd::open(c"/proc/thread-self/comm", OFlags::WRONLY) {
            let _ = rustix::io::write(name, b"pcc-watcher");
        }
        thread.state.store(RUNNING, SeqCst);
        let _ = futex::wake(&thread.state, futex::Flags::empty(), 1);
        status = work(thread);
    }
    loop {
        // SAFETY: this ends the calling thread only, which holds nothing.
        let _ = unsafe { syscall(libc::SYS_exit, [status as usize, 0, 0, 0, 0, 0]) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thread_is_alone_only_beside_a_first_thread_that_has_ended() {
        let stat = |state: &str, threads: &str, code: &str| {
            let mut fields = ["0"; 50];
            (fields[0], fields[17], fields[49]) = (state, threads, code);
            alone_with(&format!("7 (a) Z b) {}", fields.join(" ")))
        };
        assert_eq!(
            [
                stat("Z", "2", "768\n"),
                stat("Z", "2", "31"),
                stat("Z", "3", "0"),
                stat("S", "2", "0")
            ],
            [Some(3), Some(159), None, None]
        );
    }
}
