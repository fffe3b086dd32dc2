//! Running a command under the library: finding both, standing in for the command, and
//! collecting its report and its trace.

pub mod delivery;
pub mod executable;
mod filters;
mod keeper;
pub mod launch;
pub mod library;
pub mod recording;
pub mod report;
