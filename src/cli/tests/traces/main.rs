//! The subcommands that work on traces, run as a user runs them.

mod advise;
mod convert;
mod exact;
mod live;
mod quality;
mod sim;
mod support;
mod textbook;
