//! Commands that run a job.

pub mod advise;
pub mod record;
pub mod run;
