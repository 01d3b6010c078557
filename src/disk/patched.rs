//! A file as it will read once some bytes have been written to it.

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::backend::{Barrier, Handle, Op, SharedHandle};
use super::file::File;

/// Bytes that belong at an offset of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Patch {
    pub offset: u64,
    pub bytes: Bytes,
}

impl Patch {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

impl File {
    /// A read-only view in which `patch` hides, and may extend, what the file holds.
    pub fn patched(self, patch: Patch) -> Self {
        Self { handle: Rc::new(Patched { file: self.handle, patch }), ..self }
    }
}

struct Patched {
    file: Rc<dyn Handle>,
    patch: Patch,
}

fn read_only<'a, T: 'a>() -> Op<'a, T> {
    Box::pin(async { Err(io::ErrorKind::ReadOnlyFilesystem.into()) })
}

impl Handle for Patched {
    fn read(&self, offset: u64, size_bytes: usize) -> Op<'_, Bytes> {
        Box::pin(async move {
            let found = self.file.read(offset, size_bytes).await?;
            let (from, to) =
                (self.patch.offset.max(offset), self.patch.end().min(offset + size_bytes as u64));
            // After a short read that ends before the patch, the caller comes back for the rest.
            if from >= to || (offset + (found.len() as u64)) < from {
                return Ok(found);
            }
            let (mut bytes, end) = (found.to_vec(), (to - offset) as usize);
            bytes.resize(bytes.len().max(end), 0);
            let patch = (from - self.patch.offset) as usize..(to - self.patch.offset) as usize;
            bytes[(from - offset) as usize..end].copy_from_slice(&self.patch.bytes[patch]);
            Ok(bytes.into())
        })
    }

    fn len(&self) -> Op<'_, u64> {
        Box::pin(async { Ok(self.file.len().await?.max(self.patch.end())) })
    }

    fn write(&self, _: u64, _: Bytes, _: Barrier) -> Op<'_, usize> {
        read_only()
    }

    fn sync(&self) -> Op<'_, ()> {
        read_only()
    }

    fn set_len(&self, _: u64) -> Op<'_, ()> {
        read_only()
    }

    fn reopen<'a>(&'a self, _: &'a Path, _: bool) -> Op<'a, Rc<dyn Handle>> {
        read_only()
    }

    fn try_lock(&self) -> Op<'_, bool> {
        read_only()
    }

    fn is_locked(&self) -> io::Result<bool> {
        self.file.is_locked()
    }

    fn share(&self) -> Arc<dyn SharedHandle> {
        unreachable!("only a writer shares its files, and it never patches them")
    }
}
