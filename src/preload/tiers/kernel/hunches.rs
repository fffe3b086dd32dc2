//! Which pages a thread takes for resident: those that it has asked for, and has not dropped since.
//! A read of those needs no system call of ours. Others drop pages too, so a hunch can be wrong.

use std::ops::Range;

use pcc_policy::FileId;
use pcc_system::hash::mix;

const GROUPS: usize = 4096;
const GROUP_SHIFT: u32 = 5;
/// After a wrong hunch, none is followed for this many reads.
const DOUBTED_READS: u32 = 2048;

#[derive(Clone, Copy, Default)]
struct Group {
    tag: u32,
    pages: u32,
}

/// All zeroes is none.
#[repr(C)]
pub struct Hunches {
    /// Goes into the tags, so that a change forgets them all.
    generation: u32,
    doubted_reads: u32,
    groups: [Group; GROUPS],
}

impl Hunches {
    /// Each group of the pages: its place, its tag and their mask. A file's groups are neighbours, so
    /// that a short process touches few pages of the table.
    #[inline]
    fn pieces(
        &self,
        file: FileId,
        pages: Range<u32>,
    ) -> impl Iterator<Item = (usize, u32, u32)> + use<> {
        let hash = mix(file.0 ^ u64::from(self.generation));
        let groups = pages.start >> GROUP_SHIFT..pages.end.div_ceil(1 << GROUP_SHIFT);
        groups.map(move |group| {
            let base = group << GROUP_SHIFT;
            let (first, end) = (pages.start.saturating_sub(base), (pages.end - base).min(32));
            let mask = (1u64 << end) - (1 << first);
            (
                (hash as usize).wrapping_add(group as usize) % GROUPS,
                (hash >> 32) as u32 ^ group,
                mask as u32,
            )
        })
    }

    #[inline]
    pub fn are_resident(&mut self, file: FileId, pages: Range<u32>) -> bool {
        self.doubted_reads = self.doubted_reads.saturating_sub(1);
        let has = |(place, tag, mask): (usize, u32, u32)| {
            self.groups[place].tag == tag && self.groups[place].pages & mask == mask
        };
        self.doubted_reads == 0 && self.pieces(file, pages).all(has)
    }

    pub fn add(&mut self, file: FileId, pages: Range<u32>) {
        for (place, tag, mask) in self.pieces(file, pages) {
            let group = &mut self.groups[place];
            *group = Group {
                tag,
                pages: mask | if group.tag == tag { group.pages } else { 0 },
            };
        }
    }

    pub fn remove(&mut self, file: FileId, pages: Range<u32>) {
        for (place, tag, mask) in self.pieces(file, pages) {
            if self.groups[place].tag == tag {
                self.groups[place].pages &= !mask;
            }
        }
    }

    pub fn doubt(&mut self) {
        (self.generation, self.doubted_reads) = (self.generation.wrapping_add(1), DOUBTED_READS);
    }
}
