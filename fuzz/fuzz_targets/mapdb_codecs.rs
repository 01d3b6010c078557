//! The decoders of MapDB's words, instructions, snapshots, table nodes and map records.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| galop::internals::mapdb::decode_everything(bytes));
