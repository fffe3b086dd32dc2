//! What a signature costs: `cargo bench -p pcc-preload --bench signature`.
#![allow(unsafe_code)]

#[allow(dead_code, unused_imports)]
#[path = "../observe/signature/mod.rs"]
mod signature;

#[allow(dead_code, unused_imports)]
#[path = "../runtime"]
mod runtime {
    pub mod checkers;
    pub mod symbols;
}

use std::alloc::{Layout, alloc_zeroed};
use std::hint::black_box;
use std::time::Instant;

use signature::{Caller, Frame, MAX_DEPTH, Unwinder};

const ROUNDS: usize = 21;

/// Takes one of two call sites at each level, by the bits of `path`.
#[inline(never)]
fn descend(depth: usize, path: u64, visit: &mut dyn FnMut()) {
    if depth == 0 {
        visit();
        black_box(0_u8);
    } else if path & 1 == 0 {
        descend(black_box(depth - 1), path >> 1, visit);
        black_box(1_u16);
    } else {
        descend(depth - 1, black_box(path >> 1), visit);
        black_box(2_u32);
    }
}

/// Nanoseconds per visit, going round `stacks` different stacks.
#[inline(never)]
fn time(depth: usize, stacks: u64, calls: u64, visit: &mut dyn FnMut()) -> f64 {
    let start = Instant::now();
    for call in 0..calls {
        descend(depth, call & (stacks - 1), visit);
    }
    start.elapsed().as_nanos() as f64 / calls as f64
}

/// Times `work` under stacks of `frames` frames in all, less the time to build those stacks.
#[inline(never)]
fn measure(name: &str, frames: usize, stacks: u64, calls: u64, work: impl Fn(&mut Unwinder)) {
    // SAFETY: all-zero bytes are a new unwinder.
    let mut unwinder: Box<Unwinder> =
        unsafe { Box::from_raw(alloc_zeroed(Layout::new::<Unwinder>()).cast()) };
    let mut outer = 0;
    time(0, 1, 1, &mut || {
        outer = unwinder.frames(Caller::here(), &mut [Frame::default(); MAX_DEPTH]);
    });
    let depth = frames - outer;
    assert!(stacks <= 1 << depth);
    let mut costs = [0.0; ROUNDS];
    for cost in &mut costs {
        *cost = time(depth, stacks, calls, &mut || work(&mut unwinder))
            - time(depth, stacks, calls, &mut || ());
    }
    costs.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| costs[ROUNDS * quarter / 4]);
    println!("{name:<28} {frames:>6} {stacks:>6} {median:>9.1}   {low:.1} to {high:.1}");
}

#[inline(always)]
fn sign(unwinder: &mut Unwinder) {
    black_box(unwinder.signature(Caller::here()));
}

fn main() {
    println!("{:<28} frames stacks median ns   quartiles", "");
    for (frames, stacks) in [(16, 1), (16, 2), (16, 16), (32, 1), (32, 64)] {
        measure("stacks seen before", frames, stacks, 20_000, sign);
    }
    measure("too many stacks to remember", 24, 4096, 20_000, sign);
    measure("new call sites", 16, 1, 200, |unwinder| {
        signature::modules_changed();
        sign(unwinder);
    });
    measure("the backtrace crate", 16, 1, 200, |_| {
        backtrace::trace(|frame| !black_box(frame.ip()).is_null());
    });
}
