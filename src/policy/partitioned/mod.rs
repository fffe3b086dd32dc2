//! What the published `pcc`, `ubm` and `hybrid` are made of: two detectors, and UBM's three partitions.

mod by_file;
mod by_signature;
mod ghosts;
mod partitions;
mod queues;
mod record;

pub(crate) use by_file::FileDetector;
pub(crate) use by_signature::SignatureDetector;
pub(crate) use partitions::{Partitions, Placement};
pub(crate) use record::Record;
