//! Commands that run a job.

pub mod advise;
pub mod compare;
pub mod record;
pub mod run;
