//! Copies of a few paths, for use outside the lock.

const BYTES: usize = 12 << 10;

#[derive(Clone, Copy, Default)]
pub(crate) struct PathRef(u16, u16);

/// All zeroes is none.
#[repr(C)]
pub(crate) struct Paths {
    length: usize,
    bytes: [u8; BYTES],
}

impl Default for Paths {
    fn default() -> Self {
        Self {
            length: 0,
            bytes: [0; BYTES],
        }
    }
}

impl Paths {
    pub fn clear(&mut self) {
        self.length = 0;
    }

    /// Whether one more may not fit.
    pub fn is_full(&self) -> bool {
        self.length + 4096 > BYTES
    }

    /// A path that does not fit becomes empty.
    pub fn keep(&mut self, [first, second]: [&[u8]; 2]) -> PathRef {
        let (start, end) = (self.length, self.length + first.len() + second.len());
        let Some(place) = self.bytes.get_mut(start..end) else {
            return PathRef::default();
        };
        place[..first.len()].copy_from_slice(first);
        place[first.len()..].copy_from_slice(second);
        self.length = end;
        PathRef(start as u16, end as u16)
    }

    pub fn get(&self, PathRef(start, end): PathRef) -> &[u8] {
        &self.bytes[start.into()..end.into()]
    }
}
