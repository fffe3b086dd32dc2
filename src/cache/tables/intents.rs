//! The writes that are under way, and whether anybody needs to hear of them. A writer posts and
//! withdraws its intent without the lock.

use std::time::Duration;

use pcc_system::clock::sleep;

use crate::shared_memory::integers::{Word, shared_struct};
use crate::shared_memory::liveness::Token;
use crate::shared_memory::mapping::Segment;
use crate::tables::files::FileKey;

/// Longer than two of the slowest ticks, at each of which a process looks at the segment again.
const SETTLING: Duration = Duration::from_millis(25);
const ANNOUNCED: u32 = 1;
const SETTLED: u32 = 2;

shared_struct! {
    pub(crate) struct Intent {
        writer: Word,
        /// Part of the file's id. A collision costs hits, and at worst excuses a change for a moment.
        file: Word,
        first_block: Word,
        last_block: Word,
        /// Set once the cached blocks are marked stale.
        begun: Word,
    }
}

pub(crate) fn short_id(key: FileKey) -> u32 {
    (key.id().0 >> 32) as u32
}

impl Intent {
    pub(crate) fn blocks(&self) -> (u32, u32) {
        (self.first_block.get(), self.last_block.get())
    }

    /// The first block of a change that reaches to the file's end, wherever that is.
    pub(crate) fn open_ended_from(&self) -> u32 {
        if self.last_block.get() == u32::MAX {
            self.first_block.get()
        } else {
            u32::MAX
        }
    }

    /// An append lands at the end, which a truncation may have moved below where it was expected.
    pub(crate) fn follow_end(&self, end_block: u32) {
        if (end_block..u32::MAX).contains(&self.open_ended_from()) {
            self.first_block.set(end_block);
        }
    }

    pub(crate) fn withdraw(&self) {
        self.begun.set(0);
        self.file.set(0);
        self.writer.set(0);
    }

    /// Says what a claimed intent is for.
    pub(crate) fn post(&self, key: FileKey, (first, last): (u32, u32)) {
        self.file.set(short_id(key));
        self.first_block.set(first);
        self.last_block.set(last);
    }

    pub(crate) fn mark_begun(&self) {
        self.begun.set(1);
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.begun.get() != 0
    }

    pub(crate) fn writer(&self) -> Token {
        Token(self.writer.get())
    }

    /// The `short_id` of its file.
    pub(crate) fn file(&self) -> u32 {
        self.file.get()
    }

    /// How many blocks of a file, from `first`, come before any that this is for.
    pub(crate) fn clear_blocks(&self, file: u32, first: u32) -> u32 {
        let is_ahead = self.file.get() == file && self.last_block.get() >= first;
        if is_ahead {
            self.first_block.get().saturating_sub(first)
        } else {
            u32::MAX
        }
    }
}

/// An intent for each write under way.
#[derive(Clone, Copy)]
pub(crate) struct Intents<'a> {
    segment: &'a Segment,
}

impl<'a> Intents<'a> {
    #[inline]
    pub(crate) fn of(segment: &'a Segment) -> Self {
        Self { segment }
    }

    #[inline]
    fn entries(self) -> &'a [Intent] {
        self.segment.intents()
    }

    #[inline]
    pub(crate) fn has_open_users(self) -> bool {
        self.segment.header().status.open_users.get() != 0
    }

    /// Called before a process relies on `open` coherence. The first one waits until every writer
    /// has noticed, and until the users of a deleted predecessor have left that.
    pub(crate) fn admit_open_user(self) {
        let users = &self.segment.header().status.open_users;
        if users.update(|users| users.max(ANNOUNCED)) != SETTLED && self.segment.is_shared() {
            sleep(SETTLING);
            users.set(SETTLED);
        }
    }

    pub(crate) fn posted(self) -> impl Iterator<Item = &'a Intent> {
        let used = self.segment.header().status.intents_used.get() as usize;
        self.entries()
            .iter()
            .take(used)
            .filter(|intent| intent.writer.get() != 0)
    }

    pub(crate) fn claim(self) -> Option<&'a Intent> {
        let is_claimed = |intent: &Intent| {
            intent.writer.get() == 0 && intent.writer.replace(0, self.segment.token().0)
        };
        let position = self.entries().iter().position(is_claimed)?;
        let used = &self.segment.header().status.intents_used;
        if used.get() as usize <= position {
            used.update(|used| used.max(position as u32 + 1));
        }
        self.entries().get(position)
    }
}
