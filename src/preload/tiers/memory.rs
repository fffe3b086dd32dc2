//! Which job this process belongs to, and how much memory that has left. Call on our own stack.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use once_cell::race::OnceRef;
use pcc_system::clock::{MILLISECOND, Tick};
use pcc_system::memory::{Allowance, Gauge, Headroom};

use crate::runtime::allocator::{self, PerProcess};

/// A process may be moved to another cgroup, and a limit be changed.
const JOB_HOLDS: u64 = 250 * MILLISECOND as u64;

struct Memory {
    gauge: OnceRef<'static, Mutex<Gauge>>,
    job_id: AtomicU64,
    job_bytes: AtomicU64,
    job_until: AtomicU64,
}

#[allow(unsafe_code)]
// SAFETY: it consists of atomic integers and pointers.
static MEMORY: PerProcess<Memory> = unsafe { PerProcess::new() };

/// `None` while another thread is looking.
pub fn look(now: Tick) -> Option<Headroom> {
    let new_gauge = || allocator::leak(Mutex::new(Gauge::default())).ok_or(());
    let gauge = MEMORY.get().ok()?.gauge.get_or_try_init(new_gauge).ok()?;
    Some(gauge.try_lock().ok()?.watch(now))
}

pub fn job(now: Tick) -> Option<Allowance> {
    let memory = MEMORY.get().ok()?;
    if now.0 as u64 >= memory.job_until.load(Acquire) {
        let job = Gauge::of_this_process().allowance();
        memory.job_id.store(job.id, Relaxed);
        memory.job_bytes.store(job.bytes, Relaxed);
        memory.job_until.store(now.0 as u64 + JOB_HOLDS, Release);
    }
    Some(Allowance {
        id: memory.job_id.load(Relaxed),
        bytes: memory.job_bytes.load(Relaxed),
    })
}
