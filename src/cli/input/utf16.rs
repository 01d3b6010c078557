//! Text that Notepad or PowerShell may have saved as UTF-16.

use std::collections::VecDeque;
use std::io::{self, Read};

/// Gives UTF-8 if its source starts with a UTF-16 byte order mark, and otherwise the source's own bytes.
pub(super) struct AsUtf8<R> {
    source: R,
    encoding: Encoding,
    /// The bytes that do not make a whole character yet.
    undecoded: Vec<u8>,
    decoded: VecDeque<u8>,
}

#[derive(Clone, Copy)]
enum Encoding {
    Unknown,
    Unchanged,
    Utf16(fn([u8; 2]) -> u16),
}

impl<R: Read> AsUtf8<R> {
    pub fn new(source: R) -> Self {
        Self { source, encoding: Encoding::Unknown, undecoded: Vec::new(), decoded: VecDeque::new() }
    }

    fn decode(&mut self, is_at_end: bool) {
        self.encoding = match (self.encoding, &self.undecoded[..]) {
            (Encoding::Unknown, [0xff, 0xfe, ..]) => Encoding::Utf16(u16::from_le_bytes),
            (Encoding::Unknown, [0xfe, 0xff, ..]) => Encoding::Utf16(u16::from_be_bytes),
            (Encoding::Unknown, [_]) if !is_at_end => return,
            (Encoding::Unknown, _) => Encoding::Unchanged,
            (known, _) => known,
        };
        let Encoding::Utf16(unit) = self.encoding else {
            return self.decoded.extend(self.undecoded.drain(..));
        };
        let mut units = Vec::from_iter(self.undecoded.as_chunks().0.iter().copied().map(unit));
        // The first half of a surrogate pair waits for the second.
        units.pop_if(|last| (0xd800..0xdc00).contains(last) && !is_at_end);
        self.undecoded.drain(..2 * units.len());
        self.decoded.extend(String::from_utf16_lossy(&units).into_bytes());
        if is_at_end {
            self.decoded.extend(self.undecoded.drain(..));
        }
    }
}

impl<R: Read> Read for AsUtf8<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.is_empty() {
            let read = self.source.read(out)?;
            self.undecoded.extend(&out[..read]);
            self.decode(read == 0);
            if read == 0 {
                break;
            }
        }
        self.decoded.read(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_byte_order_is_decoded_wherever_the_reads_end() {
        let text = "\u{feff}a😀é\r\n";
        let encode = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for bytes in [encode(u16::to_le_bytes), encode(u16::to_be_bytes), text.into()] {
            for split in 0..=bytes.len() {
                let mut found = String::new();
                AsUtf8::new(bytes[..split].chain(&bytes[split..])).read_to_string(&mut found).unwrap();
                assert_eq!(found, text);
            }
        }
    }
}
