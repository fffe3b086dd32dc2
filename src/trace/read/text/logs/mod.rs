//! The output of tracers, in which only some lines are requests.

mod blkparse;
mod fio;
mod log;
mod strace;

pub use log::Log;

/// The log that starts with `line`. `ahead` is some of the text after it.
pub fn recognise(line: &[u8], ahead: &[u8]) -> Option<Box<dyn Log>> {
    fn boxed(log: impl Log + 'static) -> Box<dyn Log> {
        Box::new(log)
    }
    (fio::Iolog::starting_with(line).map(boxed))
        .or_else(|| blkparse::Blkparse::starting_with(line, ahead).map(boxed))
        .or_else(|| strace::Strace::starting_with(line).map(boxed))
}
