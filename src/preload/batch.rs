//! References and counts wait in the thread, and reach the segment many to a lock.

use pcc_cache::counters::Counters;
use pcc_cache::{Locked, Use};
use pcc_policy::Class;
use pcc_system::clock::Tick;

use crate::descriptor::Descriptors;
use crate::process::Attachment;
use crate::thread::Context;

/// From here on the lock is taken when it is free, and at `CAPACITY` it is waited for.
const STEP: usize = 64;
const CAPACITY: usize = 256;

#[repr(C)]
pub struct Batch {
    length: usize,
    uses: [Use; CAPACITY],
}

impl Batch {
    pub fn clear(&mut self) {
        self.length = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }
}

impl Context<'_> {
    #[inline]
    pub fn note_use(&mut self, used: Use) {
        let batch = &mut self.state.batch;
        if let Some(place) = batch.uses.get_mut(batch.length) {
            *place = used;
            batch.length += 1;
        }
        if batch.length >= 2 * STEP && batch.length.is_multiple_of(STEP) {
            self.sheltered(|context| context.flush(context.state.batch.length == CAPACITY));
        }
    }

    /// Hands the batch and the counts over, or if `must` and the lock is stuck, drops the batch.
    /// Call in the shelter.
    pub fn flush(&mut self, must: bool) {
        if self.state.batch.is_empty() && self.state.counts.is_empty() {
            return;
        }
        let locked = self.state.attachment.and_then(|attachment| {
            let cache = &attachment.cache;
            Some((
                attachment,
                if must { cache.lock() } else { cache.try_lock() }?,
            ))
        });
        match locked {
            Some((attachment, mut locked)) => self.flush_under(attachment, &mut locked),
            None if must => self.drop_batch(),
            None => {}
        }
    }

    pub fn flush_under(&mut self, attachment: &Attachment, locked: &mut Locked) {
        let state = &mut *self.state;
        let member = attachment.member(locked, self.process);
        locked.apply(
            member,
            state
                .batch
                .uses
                .get(..state.batch.length)
                .unwrap_or_default(),
            &mut state.counts,
        );
        state.batch.clear();
        locked.count(member, &state.counts);
        self.process.add(&std::mem::take(&mut state.counts));
    }

    fn drop_batch(&mut self) {
        let mut counts: Counters = std::mem::take(&mut self.state.counts);
        counts[Class::Other] += self.state.batch.length as u64;
        self.state.batch.clear();
        self.process.add(&counts);
    }

    /// What a reading thread does once a tick: follows the process to its segment, makes its work
    /// visible, and watches the memory. Handles mean nothing in another segment.
    #[cold]
    pub fn keep_house(&mut self, descriptors: &mut Descriptors, now: Tick) {
        self.sheltered(|context| {
            let attachment =
                context
                    .process
                    .attachment(context.settings, context.shelter, now, true);
            if attachment.map(std::ptr::from_ref)
                != context.state.attachment.map(std::ptr::from_ref)
            {
                context.land_all();
                context.drop_batch();
                descriptors.drop_handles();

                context.state.attachment = attachment;
            }
            context.land_finished();
            context.flush(false);
            context.flush_trace();
            if let Some(attachment) = attachment {
                context.process.pressure.watch(&attachment.cache, now);
            }
            context.state.tick = now;
        });
    }

    /// Leaves nothing behind in the thread.
    pub fn wind_up(&mut self) {
        self.sheltered(|context| {
            context.land_all();
            context.flush(true);
            context.flush_trace();
        });
    }
}
