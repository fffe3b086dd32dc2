//! Trace formats, read and written.
