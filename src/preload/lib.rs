//! Private to the library and the command: only the hooks are an interface.
//!
//! `libpcc.so` is a guest. It has no signal handler, holds no descriptor between two calls, never
//! calls `malloc`, and leaves `errno` as the kernel would. Its one thread is for mapped files.
//! `calls::read` is the place to start.
//! Each room below imports only from those after it.
#![deny(unsafe_code)]
#![cfg_attr(test, allow(dead_code))]

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
compile_error!("libpcc.so needs Linux with glibc on x86-64");

mod hooks;

mod calls;

mod tiers;

mod observe;

mod files;

mod runtime;
