//! Who is copying from which slots, so that their memory stays. A block that loses it leaves a hole,
//! and reading a hole takes a new page: in a full tmpfs, SIGBUS.
//!
//! A reader posts its copy and then looks at the slot. Whoever gives memory back frees the slot and
//! then looks here. So one of them sees the other. Nothing here needs the lock.

use std::sync::atomic::{Ordering, fence};

use pcc_system::calls::thread_pointer;
use pcc_system::hash::{mix, spread};

use crate::shared_memory::integers::{Link, Wide, Word, shared_struct};
use crate::shared_memory::liveness::Token;
use crate::shared_memory::mapping::Segment;

/// The most blocks in one copy.
pub const MAX_COPY: usize = 16;
/// Entries in a line of the processor's cache. A thread starts its search at a line of its own.
const LINE: usize = 4;
/// With more copies than this under way, no memory is given back just now.
const MOST_SEEN: usize = 64;

shared_struct! {
    struct CopyEntry {
        /// The process's token, and below it some bits that name the thread. Zero is free.
        owner: Wide,
        /// Nothing until the owner has said, which stands for any slot.
        first: Link,
        padding: Word,
    }
}

impl CopyEntry {
    #[inline]
    fn release(&self) {
        self.first.set(None);
        self.owner.set(0);
    }
}

/// A copy that is under way.
pub(crate) struct Posted<'a>(&'a CopyEntry);

impl Drop for Posted<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.release();
    }
}

/// The copies of living readers at one moment.
pub(crate) struct Seen {
    firsts: [u32; MOST_SEEN],
    /// `None` if any slot may be in one.
    count: Option<usize>,
}

impl Seen {
    pub(crate) fn may_read(&self, slot: u32) -> bool {
        let covers = |&first: &u32| slot.wrapping_sub(first) < MAX_COPY as u32;
        self.count
            .is_none_or(|count| self.firsts[..count].iter().any(covers))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Copies<'a> {
    segment: &'a Segment,
}

impl<'a> Copies<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn entries(self) -> &'a [CopyEntry] {
        self.segment.copies()
    }

    /// `None` if every entry is taken.
    #[inline]
    pub(crate) fn post(self, first: u32) -> Option<Posted<'a>> {
        let thread = (thread_pointer() >> 6) as u32;
        let owner = u64::from(self.segment.token().0) << 32 | u64::from(thread);
        let entries = self.entries();
        let (before, after) = entries.split_at(spread(mix(owner), entries.len() / LINE) * LINE);
        // This thread's own entry is left from a copy that a signal handler jumped out of.
        let take = |entry: &&CopyEntry| match entry.owner.get() {
            0 => entry.owner.replace(0, owner),
            other => {
                other == owner && {
                    entry.first.set(None);
                    entry.owner.replace(owner, owner)
                }
            }
        };
        let entry = after.iter().chain(before).find(take)?;
        entry.first.set(Some(first));
        Some(Posted(entry))
    }

    /// The entries of living readers. Those of the dead are freed on the way.
    fn living(self) -> impl Iterator<Item = &'a CopyEntry> {
        self.entries().iter().filter(move |entry| {
            let owner = entry.owner.get();
            let is_dead = owner != 0 && self.segment.is_gone(Token((owner >> 32) as u32));
            // Only one may free it. Should that one die too, the next frees it under the new name.
            if is_dead
                && entry
                    .owner
                    .replace(owner, u64::from(self.segment.token().0) << 32)
            {
                entry.release();
            }
            owner != 0 && !is_dead
        })
    }

    /// Call after freeing the slots that are to lose their memory.
    pub(crate) fn look(self) -> Seen {
        fence(Ordering::SeqCst);
        let mut firsts = [0; MOST_SEEN];
        // An entry that has been released since is of a copy that has ended.
        let mut posted = self
            .living()
            .map(|entry| (entry.first.get(), entry.owner.get()))
            .filter(|&(first, owner)| first.is_some() || owner != 0);
        let count = posted.try_fold(0, |count, (first, _)| {
            *firsts.get_mut(count)? = first?;
            Some(count + 1)
        });
        Seen { firsts, count }
    }

    /// Makes room if readers that died have taken it all.
    pub(crate) fn reap_if_full(self) {
        if self.entries().iter().all(|entry| entry.owner.get() != 0) {
            self.living().for_each(drop);
        }
    }
}
