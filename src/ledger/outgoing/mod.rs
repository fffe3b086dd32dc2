//! What the host carries out of the lock to act on: pages to drop, and files to fetch.

pub(crate) mod guesses;
mod paths;
pub(crate) mod victims;
