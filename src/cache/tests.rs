use crate::{Cache, Locked};
pub(crate) fn interleave() {}
pub(crate) fn lock_in_model(_: &Cache) -> Option<Option<Locked<'_>>> {
    None
}
