//! Memory aligned for direct I/O.

use std::ops::{Deref, DerefMut};
use std::sync::{LazyLock, Mutex, PoisonError};

use bytes::Bytes;

/// Direct transfers start, end and sit in memory on multiples of this. It suits 512-byte and
/// 4 KiB sectors alike.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// Large allocations come straight from the kernel and fault on every page, so they are reused.
const POOLED_FROM_BYTES: usize = 64 << 10;
const POOL_LIMIT_BYTES: usize = 16 << 20;
static POOL: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A growable buffer whose first byte is aligned to [`BLOCK_BYTES`].
#[derive(Default)]
pub(crate) struct AlignedBuffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl AlignedBuffer {
    pub fn with_capacity(capacity: usize) -> Self {
        let size = match capacity {
            ..=POOL_LIMIT_BYTES => capacity.next_power_of_two().max(BLOCK_BYTES),
            _ => capacity.next_multiple_of(1 << 20),
        } + BLOCK_BYTES;
        let memory = take_pooled(size).unwrap_or_else(|| vec![0; size]);
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Self { memory, start, len: 0 }
    }

    pub fn reserve(&mut self, additional: usize) {
        if self.start + self.len + additional > self.memory.len() {
            let mut larger = Self::with_capacity(self.len + additional);
            larger.extend_from_slice(self);
            *self = larger;
        }
    }

    /// Lengthens the buffer and returns the new bytes. They hold leftovers: overwrite them all.
    pub fn grow(&mut self, additional: usize) -> &mut [u8] {
        self.reserve(additional);
        let from = self.start + self.len;
        self.len += additional;
        &mut self.memory[from..from + additional]
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.grow(bytes.len()).copy_from_slice(bytes);
    }

    /// Appends zeros up to the next multiple of `alignment`.
    pub fn pad_to(&mut self, alignment: usize) {
        self.grow(self.len.next_multiple_of(alignment) - self.len).fill(0);
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the contents without moving them.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

fn take_pooled(size: usize) -> Option<Vec<u8>> {
    if size < POOLED_FROM_BYTES {
        return None;
    }
    let mut pool = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    let found = pool.iter().rposition(|memory| memory.len() == size)?;
    Some(pool.remove(found))
}

impl Drop for AlignedBuffer {
    fn drop(&mut self) {
        if !(POOLED_FROM_BYTES..=POOL_LIMIT_BYTES).contains(&self.memory.len()) {
            return;
        }
        let mut pool = POOL.lock().unwrap_or_else(PoisonError::into_inner);
        pool.push(std::mem::take(&mut self.memory));
        let mut total: usize = pool.iter().map(Vec::len).sum();
        while total > POOL_LIMIT_BYTES {
            total -= pool.remove(0).len();
        }
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}

impl AsRef<[u8]> for AlignedBuffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Aligned zeros, shared by the whole process: `size_bytes` of them, or 1 MiB if that is less.
pub(crate) fn zeros(size_bytes: usize) -> Bytes {
    static ZEROS: LazyLock<Bytes> = LazyLock::new(|| {
        let mut buffer = AlignedBuffer::default();
        buffer.grow(1 << 20).fill(0);
        buffer.freeze()
    });
    ZEROS.slice(..size_bytes.min(ZEROS.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_keeps_contents_and_alignment() {
        let mut buffer = AlignedBuffer::default();
        let mut expected = Vec::new();
        for step in 0..=255 {
            buffer.extend_from_slice(&[step; 1001]);
            expected.extend_from_slice(&[step; 1001]);
            assert_eq!(buffer.as_ptr().addr() % BLOCK_BYTES, 0);
        }
        assert_eq!(buffer.freeze(), expected);
    }

    #[test]
    fn padding_is_zero_in_reused_memory() {
        AlignedBuffer::default().grow(POOLED_FROM_BYTES).fill(7);
        let mut buffer = AlignedBuffer::with_capacity(POOLED_FROM_BYTES);
        buffer.extend_from_slice(b"x");
        buffer.pad_to(BLOCK_BYTES);
        assert_eq!(buffer[1..], [0; BLOCK_BYTES - 1]);
    }
}
