//! The decoders of Kafka's requests, of its three record formats, and of its four codecs.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| galop::internals::wire::decode_kafka(bytes));
