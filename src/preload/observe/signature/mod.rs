//! Signatures: a hash of the return addresses that led to a read.
//!
//! Each address is hashed as its module's identity and its offset there, so a signature is the
//! same in every run and differs for a rebuilt program. Frames of `libpcc.so` are left out.
//!
//! ```text
//! memo    a stack seen before: compare its return addresses      about 1 ns a frame
//! rules   a new stack of known call sites: one look-up each      about 10 ns a frame
//! cfi     a new call site: interpret the module's .eh_frame      under 1 µs
//! ```
//!
//! Everything here may run in a signal handler, inside `malloc` or after `fork`. It takes no
//! lock, allocates nothing and leaves `errno` alone. Unwind tables are not trusted: `stack`
//! checks every address that they yield, and a frame that makes no sense ends the walk.
#![allow(unsafe_code)]

mod cfi;
mod loader;
mod memo;
mod memory;
mod module;
mod rules;
mod stack;
#[cfg(test)]
mod tests;

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering};

use cfi::{Base, SavedBp};
use memo::{Input, Memo};

pub use module::Module;
use rules::Rules;
use stack::{HomeStack, Stack};

/// Frames further out than this, counting the library's own, are ignored.
pub const MAX_DEPTH: usize = 64;

static GENERATION: AtomicU64 = AtomicU64::new(0);

/// Makes every unwinder forget what it knows about addresses. Call before and after `dlclose`.
pub fn modules_changed() {
    GENERATION.fetch_add(1, Ordering::Release);
}

/// Whether an address is readable and in the stack that this thread was born with. Needs no
/// unwinder, and so costs a system call for each page above the address.
pub fn is_on_home_stack(address: usize) -> bool {
    HomeStack::of_this_thread().stack_at(address).is_home()
}

/// Where a walk starts. Meaningful until the function that took it returns.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub ip: usize,
    pub sp: usize,
    pub bp: usize,
}

impl Caller {
    #[inline(always)]
    pub fn here() -> Self {
        let (ip, sp, bp);
        // SAFETY: only copies registers.
        unsafe {
            asm!(
                "mov {bp}, rbp",
                "mov {sp}, rsp",
                "lea {ip}, [rip]",
                bp = out(reg) bp,
                sp = out(reg) sp,
                ip = out(reg) ip,
                options(nomem, preserves_flags),
            );
        }
        Self { ip, sp, bp }
    }
}

/// One return address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    /// A hash of the module's identity, the same in every process.
    pub module: u32,
    /// The ELF virtual address. The call itself is at `offset - 1`.
    pub offset: u32,
    address: usize,
}

impl Frame {
    /// The module that the address lies in.
    ///
    /// # Safety
    /// The module must stay loaded while the result is in use, as it does while the frame is on
    /// this thread's stack.
    pub unsafe fn find_module(&self) -> Option<Module> {
        loader::module_at(self.address.wrapping_sub(1))
    }
}

/// One thread's unwinder. All-zero bytes are a new one; its pages are touched as it fills.
#[repr(C)]
pub struct Unwinder {
    generation: u64,
    home: HomeStack,
    memo: Memo,
    rules: Rules,
}

const _: () = assert!(size_of::<Unwinder>() <= 64 << 10);

impl Unwinder {
    /// Forgets everything, as a walk may have been cut short.
    pub fn start_over(&mut self) {
        // SAFETY: zeroes are a new unwinder.
        unsafe { std::ptr::from_mut(self).write_bytes(0, 1) };
    }

    /// The signature of the stack from `caller` outwards. Never 0.
    #[inline(always)]
    pub fn signature(&mut self, caller: Caller) -> u64 {
        let known = if self.is_current() && self.home.holds(caller.sp) {
            // SAFETY: the memo was recorded on the home stack, which `caller.sp` lies in.
            unsafe { self.memo.replay(&caller) }.ok()
        } else {
            None
        };
        let signature = known.unwrap_or_else(|| self.learn(&caller));
        forbid_tail_call();
        signature
    }

    /// Fills `out` with the frames that make up the signature, innermost first, and counts them.
    #[inline(always)]
    pub fn frames(&mut self, caller: Caller, out: &mut [Frame]) -> usize {
        let count = self.list_frames(&caller, out);
        forbid_tail_call();
        count
    }

    #[inline(always)]
    fn is_current(&self) -> bool {
        self.generation == GENERATION.load(Ordering::Acquire) && self.home.is_this_threads()
    }

    fn refresh(&mut self) {
        let generation = GENERATION.load(Ordering::Acquire);
        if self.generation != generation {
            self.generation = generation;
            self.rules.clear();
            self.memo.clear();
        }
        if !self.home.is_this_threads() {
            self.home = HomeStack::of_this_thread();
            self.memo.clear();
        }
    }

    #[cold]
    #[inline(never)]
    fn learn(&mut self, caller: &Caller) -> u64 {
        self.refresh();
        let stack = self.home.stack_at(caller.sp);
        if !stack.is_home() {
            return hash_stack(&mut self.rules, stack, caller, |_, _| {});
        }
        self.memo.make_room();
        // SAFETY: the memo was recorded on the home stack, which `caller.sp` lies in.
        match unsafe { self.memo.replay(caller) } {
            Ok(signature) => signature,
            Err(fork) => {
                let mut recorder = self.memo.record(caller, fork);
                let note = |input, value| recorder.note(input, value);
                let signature = hash_stack(&mut self.rules, stack, caller, note);
                recorder.finish(signature);
                signature
            }
        }
    }

    #[inline(never)]
    fn list_frames(&mut self, caller: &Caller, out: &mut [Frame]) -> usize {
        self.refresh();
        let stack = self.home.stack_at(caller.sp);
        let mut count = 0;
        let keep = |site: &rules::Site| {
            if let Some(slot) = out.get_mut(count) {
                *slot = site.frame();
                count += 1;
            }
        };
        walk(&mut self.rules, stack, caller, |_, _| {}, keep);
        count
    }
}

/// A tail call would give up the frame that the `Caller` describes.
#[inline(always)]
fn forbid_tail_call() {
    // SAFETY: no instructions.
    unsafe { asm!("", options(nomem, nostack, preserves_flags)) };
}

fn hash_stack(
    rules: &mut Rules,
    stack: Stack,
    caller: &Caller,
    note: impl FnMut(Input, usize),
) -> u64 {
    let mut hash = 0;
    walk(rules, stack, caller, note, |site| {
        hash = mix(hash, site.token);
    });
    hash.max(1)
}

/// Where the current frame's `rbp` is. It is fetched only for a frame that is based on it:
/// elsewhere it holds ordinary data, which must not spoil the memo.
#[derive(Clone, Copy)]
enum Bp {
    Register,
    At(usize),
    Lost,
}

/// Shows each frame to `visit`, and each value that the walk depended on to `note`.
/// Where and why it ends makes no difference to the callers.
#[inline(always)]
fn walk(
    rules: &mut Rules,
    mut stack: Stack,
    caller: &Caller,
    mut note: impl FnMut(Input, usize),
    mut visit: impl FnMut(&rules::Site),
) -> Option<()> {
    let (mut ip, mut sp, mut bp) = (caller.ip, caller.sp, Bp::Register);
    for _ in 0..MAX_DEPTH {
        let site = rules.site(ip)?;
        if site.is_hashed {
            visit(site);
        }
        let rule = site.rule;
        let base = match (rule.base, bp) {
            (Base::Sp, _) => sp,
            (Base::Bp, Bp::Register) => {
                note(Input::BP, caller.bp);
                caller.bp
            }
            (Base::Bp, Bp::At(address)) => {
                let value = stack.read(address)?;
                note(Input::word(address - caller.sp), value);
                value
            }
            (Base::Bp, Bp::Lost) | (Base::Unknown, _) => return None,
        };
        let cfa = base.wrapping_add(rule.cfa_offset as usize);
        if cfa <= sp {
            return None;
        }
        ip = stack.read(cfa.wrapping_sub(8))?;
        note(Input::word(cfa - 8 - caller.sp), ip);
        bp = match rule.bp {
            SavedBp::Unchanged => bp,
            SavedBp::Pushed => Bp::At(cfa.wrapping_sub(rule.bp_depth.into())),
            SavedBp::Lost => Bp::Lost,
        };
        sp = cfa;
    }
    Some(())
}

/// Adds a word to a hash. Saved profiles hold its results, so it must never change.
fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}
