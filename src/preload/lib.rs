//! `libpcc.so`: the hooks, and all that a process does between them and the segment.
//!
//! The library is a guest. It has no thread and no signal handler, holds no descriptor between two
//! calls, never calls `malloc`, and leaves `errno` as the kernel would. `read` is the place to start.
#![cfg_attr(test, allow(dead_code))]

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
compile_error!("libpcc.so needs Linux with glibc on x86-64");

mod allocator;
mod batch;
mod config;
mod descriptor;
mod exit;
mod filesystem;
mod flights;
mod hooks;
mod miss;
mod pressure;
mod process;
mod read;
mod record;
mod report;
mod ring;
mod sandbox;
mod shelter;
mod signature;
mod source;
mod stderr;
mod streams;
mod target;
mod thread;
mod write;
