//! Filling a draft front to back in large pieces.

use super::backend::Barrier;
use super::file::File;
use crate::error::Result;

const WRITE_BYTES: usize = 1 << 20;

/// Appends to an empty file that is not direct. Nothing is durable until the file is synced.
pub(crate) struct Spool<'a> {
    file: &'a File,
    offset: u64,
    buffer: Vec<u8>,
}

impl<'a> Spool<'a> {
    pub fn new(file: &'a File) -> Self {
        Self { file, offset: 0, buffer: Vec::new() }
    }

    /// The offset of the next byte.
    pub fn end(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= WRITE_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<()> {
        let end = self.end();
        let offset = std::mem::replace(&mut self.offset, end);
        self.file.write(offset, std::mem::take(&mut self.buffer).into(), Barrier::None).await
    }

    /// Writes what is left, and returns the file's length.
    pub async fn finish(mut self) -> Result<u64> {
        self.flush().await.map(|()| self.offset)
    }
}
