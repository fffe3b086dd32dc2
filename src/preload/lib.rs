//! `libpcc.so`.
