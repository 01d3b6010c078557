//! The storage node, its client and their commands, on loopback.
#![cfg(feature = "cli")]

mod client;
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod config;
mod limits;
mod manners;
mod outside;
mod raw;
mod repair;
mod serve;
mod served;
mod strict;
mod tls;
mod tools;
mod transcripts;
