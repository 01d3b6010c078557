//! An operator who makes every mistake, on every kind of storage. `GALOP_SEED=N` replays one seed, and
//! `GALOP_SEEDS=N` tries more.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod directories;
mod kinds;
mod mistakes;
mod reports;
