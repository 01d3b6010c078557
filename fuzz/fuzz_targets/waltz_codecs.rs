//! The decoders of the partition log's records, headers and control files.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| galop::internals::waltz::decode_everything(bytes));
