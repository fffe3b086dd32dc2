//! Runs programs with and without the preload.
