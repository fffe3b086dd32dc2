//! Feeds one reading of a trace to many caches at once.

use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::{mem, panic, thread};

use anyhow::Result;

use super::model::Replay;
use super::source::Pass;

pub fn all_cores() -> NonZeroUsize {
    thread::available_parallelism().unwrap_or(NonZeroUsize::MIN)
}

/// For each batch, threads take caches from a queue, so that slow policies and fast ones even out.
/// This thread reads the next batch and then joins in.
pub fn sweep(mut pass: Pass, replays: &mut [Replay], threads: NonZeroUsize) -> Result<()> {
    let workers = (threads.get() - 1).min(replays.len());
    let (mut batch, mut next_batch) = (Vec::new(), Vec::new());
    let mut more = pass.fill(&mut batch)?;
    while more {
        pass.ensure_request_fits(|blocks| replays.iter().map(|it| it.least_bytes(blocks)).sum())?;
        let queue = Mutex::new(replays.iter_mut());
        let take = || {
            queue
                .lock()
                .expect("taking from the queue cannot panic")
                .next()
        };
        let work = || std::iter::from_fn(take).try_for_each(|replay| replay.feed(&batch));
        thread::scope(|scope| -> Result<()> {
            // A limit may refuse a thread, and the others then do its share.
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let workers: Vec<_> = (0..workers).map_while(spawn).collect();
            more = pass.fill(&mut next_batch)?;
            work()?;
            workers.into_iter().try_for_each(|worker| {
                worker
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause))
            })
        })?;
        mem::swap(&mut batch, &mut next_batch);
    }
    Ok(())
}
