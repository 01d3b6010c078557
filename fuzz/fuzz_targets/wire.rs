//! The decoders of frames, Hellos, requests and replies, on both ports.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| galop::internals::wire::decode_everything(bytes));
