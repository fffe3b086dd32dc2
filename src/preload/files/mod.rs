//! What is known of the program's files: descriptors, identity and freshness, filesystems, and the
//! streams in which they are read.

pub mod descriptor;
pub mod filesystem;
pub mod instance;
pub mod numbers;
mod overlay;
pub mod remote;
pub mod streams;
mod sysfs;
