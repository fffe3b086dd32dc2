//! `libpcc.so`.

#[allow(dead_code, unused_imports)]
mod signature;
