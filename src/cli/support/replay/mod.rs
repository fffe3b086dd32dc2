//! Runs policies over a trace, for `pcc sim` and `pcc advise`.

mod model;
mod source;
mod survey;
mod sweep;

pub use model::{Contender, ParamFlags, Replay, slots_in};
pub use source::{Source, TraceFlags};
pub use survey::Survey;
pub use sweep::{all_cores, sweep};
