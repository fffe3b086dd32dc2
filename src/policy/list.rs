//! Doubly linked lists threaded through a slice. Zeroed memory is an empty list.

use bytemuck::{Pod, Zeroable};

use crate::memory::{At, Checked, ensure};

/// An index plus one, so that zero is "none".
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct Link(u32);

impl Link {
    pub const NONE: Link = Link(0);

    pub fn to(index: u32) -> Link {
        Link(index.wrapping_add(1))
    }

    pub fn get(self) -> Option<u32> {
        self.0.checked_sub(1)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct Links {
    pub newer: Link,
    pub older: Link,
}

pub(crate) trait Node {
    fn links(&self) -> &Links;
    fn links_mut(&mut self) -> &mut Links;
}

/// Makes a struct with a `links` field a [`Node`].
macro_rules! node {
    ($record:ty) => {
        impl $crate::list::Node for $record {
            fn links(&self) -> &$crate::list::Links {
                &self.links
            }
            fn links_mut(&mut self) -> &mut $crate::list::Links {
                &mut self.links
            }
        }
    };
}
pub(crate) use node;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(crate) struct List {
    newest: Link,
    oldest: Link,
    len: u32,
}

impl List {
    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn newest(&self) -> Option<u32> {
        self.newest.get()
    }

    pub fn oldest(&self) -> Option<u32> {
        self.oldest.get()
    }

    #[inline]
    pub fn push_newest(&mut self, nodes: &mut [impl Node], index: u32) -> Checked<()> {
        *nodes.at_mut(index)?.links_mut() = Links {
            newer: Link::NONE,
            older: self.newest,
        };
        match self.newest.get() {
            Some(older) => nodes.at_mut(older)?.links_mut().newer = Link::to(index),
            None => self.oldest = Link::to(index),
        }
        self.newest = Link::to(index);
        self.len = self.len.wrapping_add(1);
        Ok(())
    }

    #[inline]
    pub fn unlink(&mut self, nodes: &mut [impl Node], index: u32) -> Checked<()> {
        let Links { newer, older } = *nodes.at(index)?.links();
        let from_newer = match newer.get() {
            Some(newer) => &mut nodes.at_mut(newer)?.links_mut().older,
            None => &mut self.newest,
        };
        let was_linked = std::mem::replace(from_newer, older) == Link::to(index);
        match older.get() {
            Some(older) => nodes.at_mut(older)?.links_mut().newer = newer,
            None => self.oldest = newer,
        }
        self.len = self.len.wrapping_sub(1);
        ensure(was_linked, "a block is missing from its list")
    }

    /// Walks the list, checks that every node `belongs` in it, and returns its length.
    pub fn validate<N: Node>(&self, nodes: &[N], belongs: impl Fn(&N) -> bool) -> Checked<u32> {
        let (mut previous, mut cursor, mut count) = (Link::NONE, self.newest, 0);
        // A cycle ends the walk too: the node that closes it has another predecessor.
        while let Some(index) = cursor.get() {
            let node = nodes.at(index)?;
            ensure(node.links().newer == previous, "a list's links disagree")?;
            ensure(belongs(node), "a block is in the wrong list")?;
            (previous, cursor, count) = (cursor, node.links().older, count + 1);
        }
        ensure(previous == self.oldest, "a list ends in the wrong place")?;
        ensure(count == self.len, "a list's length is wrong")?;
        Ok(count)
    }
}
