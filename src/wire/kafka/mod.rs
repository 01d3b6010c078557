//! Kafka's protocol: its requests, its record batches, and the fields that replies are made of.
//!
//! ```text
//! request  | length i32 | API key i16 | version i16 | correlation id i32 | client id | body |
//! reply    | length i32 | correlation id i32 | body |
//! ```
//!
//! From some version on, each API is *flexible*: lengths are varints, and every header and structure ends
//! with tagged fields. No tagged field matters to a single-node broker, so they are skipped and never sent.

pub(crate) mod admin;
mod api;
#[cfg(any(test, feature = "internals"))]
pub(crate) mod check;
mod code;
mod compression;
pub(crate) mod data;
mod fields;
pub(crate) mod groups;
mod legacy;
pub(crate) mod records;
mod request;
#[cfg(test)]
mod tests;
mod unpacked;

pub(crate) use self::api::Api;
pub(crate) use self::code::{Code, Refusal};
pub(crate) use self::fields::{Decoded, Malformed, Reader, Writer};
pub(crate) use self::request::{Header, Request};

/// The items of one request or reply that belong to each topic.
pub(crate) type ByTopic<T> = Vec<(String, Vec<T>)>;
