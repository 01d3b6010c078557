//! The quickest durable write that the disk can do.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

use crate::{Result, noise};

const BLOCK_BYTES: usize = 4096;

/// Direct data-sync overwrites of blocks that are written already.
pub struct Floor {
    file: File,
    memory: Vec<u8>,
    size_bytes: usize,
    places: usize,
    next: usize,
}

impl Floor {
    /// A file of `file_bytes`, for writes of `size_bytes` rounded up to whole blocks.
    pub fn create(path: &Path, size_bytes: usize, file_bytes: usize) -> Result<Self> {
        let flags = (OFlags::DIRECT | OFlags::DSYNC).bits() as i32;
        let file = File::options().write(true).create_new(true).custom_flags(flags).open(path)?;
        let size_bytes = size_bytes.next_multiple_of(BLOCK_BYTES);
        let (memory, places) = (noise(size_bytes + BLOCK_BYTES), file_bytes.div_ceil(size_bytes));
        let mut floor = Self { file, memory, size_bytes, places, next: 0 };
        (0..places).try_for_each(|_| floor.write())?;
        Ok(floor)
    }

    /// One durable write.
    pub fn write(&mut self) -> Result<()> {
        let start = self.memory.as_ptr().align_offset(BLOCK_BYTES);
        self.file
            .write_all_at(&self.memory[start..][..self.size_bytes], (self.next * self.size_bytes) as u64)?;
        self.next = (self.next + 1) % self.places;
        Ok(())
    }
}
