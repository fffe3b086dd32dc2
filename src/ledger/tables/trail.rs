//! The paths of the job's files, in the order in which it first read them. By its path a closed file is
//! found again, and by the order the files that a loop will read next.
//!
//! Steps lie in a ring, where new ones overwrite the oldest. Most take the start of their path from a
//! recent step that has all of its own.

use std::ops::Range;

use bytemuck::{Pod, Zeroable, bytes_of, pod_read_unaligned};
use pcc_policy::FileId;
use pcc_system::hash::spread;

const HEAD: usize = size_of::<Head>();
/// The furthest that a step looks back for the start of its path.
const MAX_BACK: u64 = 2048;
const MAX_PATH: usize = 4096;

/// Counts from the ring's first byte ever, plus one. Zero is none.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub(crate) struct Place(u64);

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Head {
    file: u64,
    pages: u16,
    /// The distance to the step whose path begins with the same `shared` bytes.
    back: u16,
    shared: u16,
    /// The bytes that follow. Zero ends a lap of the ring.
    own: u16,
}

#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub place: Place,
    pub file: FileId,
    /// How far the file was read from its start, last time. At most `u16::MAX`.
    pub pages: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct TrailHeader {
    end: u64,
    last_whole: Place,
}

pub(crate) struct Trail<'a> {
    header: &'a mut TrailHeader,
    /// The low halves of some steps' places, by the file's hash.
    index: &'a mut [u32],
    ring: &'a mut [u8],
}

impl<'a> Trail<'a> {
    pub fn new(header: &'a mut TrailHeader, index: &'a mut [u32], ring: &'a mut [u8]) -> Self {
        Self {
            header,
            index,
            ring,
        }
    }

    fn length(&self) -> u64 {
        self.ring.len() as u64
    }

    /// How many bytes have been written since, unless that has overwritten it.
    fn age(&self, place: Place) -> Option<u64> {
        let age = self.header.end.checked_sub(place.0.checked_sub(1)?)?;
        (HEAD as u64..=self.length()).contains(&age).then_some(age)
    }

    fn start(&self, place: Place) -> usize {
        (place.0.wrapping_sub(1) % self.length()) as usize
    }

    fn head(&self, place: Place) -> Option<Head> {
        self.age(place)?;
        let head: Head = pod_read_unaligned(self.ring[self.start(place)..].get(..HEAD)?);
        (head.own != 0).then_some(head)
    }

    fn own_bytes(&self, place: Place) -> Option<&[u8]> {
        let (age, end) = (self.age(place)?, HEAD + usize::from(self.head(place)?.own));
        self.ring[self.start(place)..]
            .get(HEAD..end)
            .filter(|_| end as u64 <= age)
    }

    pub fn step(&self, place: Place) -> Option<Step> {
        self.head(place).map(|head| Step {
            place,
            file: FileId(head.file),
            pages: head.pages.into(),
        })
    }

    pub fn after(&self, place: Place) -> Option<Step> {
        let next = Place(
            place
                .0
                .checked_add(HEAD as u64 + u64::from(self.head(place)?.own))?,
        );
        let next_lap = || {
            Some(Place(
                next.0
                    .checked_add(self.length() - self.start(next) as u64)?,
            ))
        };
        self.step(next).or_else(|| self.step(next_lap()?))
    }

    pub fn find(&self, file: FileId) -> Option<Step> {
        let low = self.index[spread(file.0, self.index.len())];
        let age = (self.header.end as u32).wrapping_sub(low);
        self.step(Place(self.header.end.checked_sub(age.into())?))
            .filter(|step| step.file == file)
    }

    /// In two pieces.
    pub fn path(&self, place: Place) -> Option<[&[u8]; 2]> {
        let head = self.head(place)?;
        let base = self.own_bytes(Place(place.0.checked_sub(head.back.into())?))?;
        Some([base.get(..head.shared.into())?, self.own_bytes(place)?])
    }

    /// Whether there is a step, and it is not soon to be overwritten.
    pub fn lasts(&self, place: Place) -> bool {
        self.age(place)
            .is_some_and(|age| age + MAX_BACK <= self.length() * 7 / 8)
    }

    pub fn set_pages(&mut self, place: Place, pages: u32) {
        if let Some(head) = self.head(place) {
            let pages = u16::try_from(pages).unwrap_or(u16::MAX);
            self.write(self.start(place), bytes_of(&Head { pages, ..head }));
        }
    }

    /// The file's path has turned out to be wrong.
    pub fn disown(&mut self, place: Place) {
        if let Some(head) = self.head(place) {
            self.write(self.start(place), bytes_of(&Head { file: 0, ..head }));
        }
    }

    fn write(&mut self, start: usize, bytes: &[u8]) {
        self.ring[start..start + bytes.len()].copy_from_slice(bytes);
    }

    /// How many of a path's bytes a new step at `place` takes from the last whole one.
    fn shared(&self, place: Place, path: &[u8]) -> usize {
        let whole = self.header.last_whole;
        let base = self
            .own_bytes(whole)
            .filter(|_| place.0.wrapping_sub(whole.0) <= MAX_BACK);
        let shared = base.map_or(0, |base| {
            base.iter().zip(path).take_while(|(a, b)| a == b).count()
        });
        let folder = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        if shared + 16 >= folder {
            shared.min(path.len() - 1)
        } else {
            0
        }
    }

    /// `back` is asked for the memory of the ring's bytes on its first lap.
    pub fn append(
        &mut self,
        file: FileId,
        path: &[u8],
        back: impl FnOnce(Range<usize>) -> bool,
    ) -> Option<Place> {
        (1..=MAX_PATH).contains(&path.len()).then_some(())?;
        let mut place = Place(self.header.end.checked_add(1)?);
        let start = self.start(place);
        // The next head is kept in reach too, for the mark at the end of a lap.
        let end = (start + 2 * HEAD + path.len()).min(self.ring.len());
        let has_memory =
            self.header.end >= self.length() || start > 0 && start / 4096 == end / 4096;
        (has_memory || back(start..(end + 4096).min(self.ring.len()))).then_some(())?;
        if end == self.ring.len() {
            self.ring[start..].fill(0);
            place.0 = place.0.checked_add((end - start) as u64)?;
        }
        let shared = self.shared(place, path);
        let head = Head {
            file: file.0,
            pages: 0,
            back: if shared == 0 {
                0
            } else {
                (place.0 - self.header.last_whole.0) as u16
            },
            shared: shared as u16,
            own: (path.len() - shared) as u16,
        };
        self.header.end = (place.0 - 1).checked_add((HEAD + path.len() - shared) as u64)?;
        self.write(self.start(place), bytes_of(&head));
        self.write(self.start(place) + HEAD, &path[shared..]);
        if shared == 0 {
            self.header.last_whole = place;
        }
        self.index[spread(file.0, self.index.len())] = place.0 as u32;
        Some(place)
    }
}
