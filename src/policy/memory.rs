//! Typed, checked views of the bytes that a host lends.

use std::fmt;

use bytemuck::Pod;

/// The lent memory breaks an invariant. The host mends it by zeroing all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged(pub &'static str);

impl fmt::Display for Damaged {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the policy's bookkeeping is damaged: {}", self.0)
    }
}

impl std::error::Error for Damaged {}

pub(crate) type Checked<T> = Result<T, Damaged>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Checked<()> {
    if holds {
        Ok(())
    } else {
        Err(Damaged(otherwise))
    }
}

/// Cuts tables off the front of lent memory. Take the most strictly aligned first.
pub(crate) struct Carver<'a>(pub &'a mut [u8]);

impl<'a> Carver<'a> {
    #[inline]
    pub fn many<T: Pod>(&mut self, count: usize) -> Checked<&'a mut [T]> {
        let (front, rest) = std::mem::take(&mut self.0)
            .split_at_mut_checked(count.saturating_mul(size_of::<T>()))
            .ok_or(Damaged("the tables are too short"))?;
        self.0 = rest;
        bytemuck::try_cast_slice_mut(front).map_err(|_| Damaged("a table is misaligned"))
    }

    #[inline]
    pub fn one<T: Pod>(&mut self) -> Checked<&'a mut T> {
        self.many(1)?.at_mut(0)
    }

    /// As many whole `T` as remain.
    #[inline]
    pub fn rest<T: Pod>(mut self) -> Checked<&'a mut [T]> {
        match self.0.len() / size_of::<T>() {
            // An empty slice of bytes may have any address.
            0 => Ok(&mut []),
            count => self.many(count),
        }
    }
}

/// Indexing by a number that was read from lent memory.
pub(crate) trait At<T> {
    fn at(&self, index: u32) -> Checked<&T>;
    fn at_mut(&mut self, index: u32) -> Checked<&mut T>;
}

const OUT_OF_RANGE: Damaged = Damaged("an index is out of range");

impl<T> At<T> for [T] {
    #[inline]
    fn at(&self, index: u32) -> Checked<&T> {
        self.get(index as usize).ok_or(OUT_OF_RANGE)
    }

    #[inline]
    fn at_mut(&mut self, index: u32) -> Checked<&mut T> {
        self.get_mut(index as usize).ok_or(OUT_OF_RANGE)
    }
}
