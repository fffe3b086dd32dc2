//! References and counts wait in the thread, and reach the segment many to a lock.

use pcc_cache::counters::{Bypass, Count, Counters};
use pcc_cache::{Locked, Use};
use pcc_policy::Class;

use crate::runtime::process::Host;
use crate::runtime::process::attachment::Attachment;

/// From here on the lock is taken when it is free, and at `CAPACITY` it is waited for.
const STEP: usize = 64;
const CAPACITY: usize = 256;

/// All zeroes is an empty one, for no cache.
#[repr(C)]
pub struct Batch {
    /// The cache that the references belong to.
    attachment: Option<&'static Attachment>,
    pub counts: Counters,
    length: usize,
    uses: [Use; CAPACITY],
}

impl Batch {
    #[inline]
    pub fn attachment(&self) -> Option<&'static Attachment> {
        self.attachment
    }

    /// References mean nothing in another segment.
    pub fn move_to(&mut self, host: &Host, attachment: Option<&'static Attachment>) {
        self.drop_uses(host);
        self.attachment = attachment;
    }

    /// Drops what belongs to the parent process.
    pub fn start_over(&mut self) {
        (self.attachment, self.counts, self.length) = (None, Counters::default(), 0);
    }

    pub fn has_uses(&self) -> bool {
        self.length > 0
    }

    #[inline]
    pub fn count_read(&mut self, length: u64, bypass: Option<Bypass>) {
        self.counts[Count::Reads] += 1;
        self.counts[Count::Bytes] += length;
        if let Some(reason) = bypass {
            self.counts[reason] += 1;
        }
    }

    #[inline]
    pub fn note_use(&mut self, host: &Host, used: Use) {
        if let Some(place) = self.uses.get_mut(self.length) {
            *place = used;
            self.length += 1;
        }
        if self.length >= 2 * STEP && self.length.is_multiple_of(STEP) {
            host.on_own_stack(|| self.flush(host, self.length == CAPACITY));
        }
    }

    /// Hands the references and the counts over, or if `must` and the lock is stuck, drops the
    /// references. Call on our own stack.
    pub fn flush(&mut self, host: &Host, must: bool) {
        if !self.has_uses() && self.counts.is_empty() {
            return;
        }
        let cache = self.attachment.map(|attachment| &attachment.cache);
        match cache.and_then(|cache| if must { cache.lock() } else { cache.try_lock() }) {
            Some(mut locked) => self.flush_under(host, &mut locked),
            None if must => self.drop_uses(host),
            None => {}
        }
    }

    pub fn flush_under(&mut self, host: &Host, locked: &mut Locked) {
        let Some(attachment) = self.attachment else {
            return;
        };
        let member = attachment.member(locked, host.process.pid());
        let uses = self.uses.get(..self.length).unwrap_or_default();
        locked.apply(member, uses, &mut self.counts);
        self.length = 0;
        locked.count(member, &self.counts);
        host.process.add(&std::mem::take(&mut self.counts));
    }

    fn drop_uses(&mut self, host: &Host) {
        self.counts[Class::Other] += std::mem::take(&mut self.length) as u64;
        host.process.add(&std::mem::take(&mut self.counts));
    }
}
