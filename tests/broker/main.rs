//! `galop broker` on loopback, through a socket of the test's own. Real clients are in `tests/kafka/`.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod limits;
mod released;
mod served;
mod starting;
mod tools;
