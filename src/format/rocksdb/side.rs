//! What galop remembers of a directory of logs.

use bytes::{Buf, BufMut, Bytes};

use crate::format::envelope::{self, Magic};

const MAGIC: Magic = b"galopBS1";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Side {
    /// No sequence below this one may be issued again, even when its log is gone.
    pub next_sequence: u64,
    /// The log that was last finished, and its length. No flaw in it is a torn write.
    pub finished_number: u64,
    pub finished_bytes: u64,
}

impl Side {
    pub fn encode(&self) -> Bytes {
        let fields = [self.next_sequence, self.finished_number, self.finished_bytes];
        envelope::encode(MAGIC, |out| fields.into_iter().for_each(|field| out.put_u64(field)))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        envelope::decode(MAGIC, bytes, |body| {
            let (next_sequence, finished_number) = (body.try_get_u64()?, body.try_get_u64()?);
            Ok(Self { next_sequence, finished_number, finished_bytes: body.try_get_u64()? })
        })
    }
}
