//! The quickest durable write that a disk can do.

use std::path::Path;

use bytes::Bytes;

use crate::disk::{Access, AlignedBuffer, BLOCK_BYTES, Barrier, Disk, File};
use crate::{Result, block_on};

const FILE_BYTES: usize = 4 << 20;

/// Direct data-sync overwrites of blocks that are written already, with one plain system call each.
pub(crate) struct Floor {
    file: File,
    block: Bytes,
    blocks: u64,
    next: u64,
}

impl Floor {
    /// Creates the file, for writes of `size_bytes` rounded up to whole blocks.
    pub fn create(path: &Path, size_bytes: usize) -> Result<Self> {
        let size_bytes = size_bytes.max(1).next_multiple_of(BLOCK_BYTES);
        let blocks = FILE_BYTES.div_ceil(size_bytes);
        let mut contents = AlignedBuffer::default();
        fastrand::fill(contents.grow(blocks * size_bytes));
        let contents = contents.freeze();
        block_on(async {
            let file = Disk::blocking().open_direct(path, Access::Create).await?;
            file.write(0, contents.clone(), Barrier::DataSync).await?;
            Ok(Self { file, block: contents.slice(..size_bytes), blocks: blocks as u64, next: 0 })
        })
    }

    pub fn is_direct(&self) -> bool {
        self.file.is_direct()
    }

    /// Blocks the thread for one write.
    pub async fn write(&mut self) -> Result<()> {
        self.next = (self.next + 1) % self.blocks;
        self.file.write(self.next * self.block.len() as u64, self.block.clone(), Barrier::DataSync).await
    }
}
