//! A live cache as commands meet it: opening it, showing its counters, its ledgers and
//! its call sites, and naming files to it.

pub mod access;
pub mod counters;
pub mod ledgers;
pub mod pages;
pub mod sites;
pub mod walk;
