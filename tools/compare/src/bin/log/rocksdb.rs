//! RocksDB, through the C API of the system's library.

use std::ffi::{CStr, CString, c_char, c_int, c_uchar, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use galop_compare::Result;

use crate::peers::Peer;

type Handle = *mut c_void;

#[link(name = "rocksdb")]
unsafe extern "C" {
    fn rocksdb_options_create() -> Handle;
    fn rocksdb_options_destroy(options: Handle);
    fn rocksdb_options_set_create_if_missing(options: Handle, on: c_uchar);
    fn rocksdb_options_set_compression(options: Handle, kind: c_int);
    fn rocksdb_options_set_write_buffer_size(options: Handle, size: usize);
    fn rocksdb_writeoptions_create() -> Handle;
    fn rocksdb_writeoptions_destroy(options: Handle);
    fn rocksdb_writeoptions_set_sync(options: Handle, on: c_uchar);
    fn rocksdb_open(options: Handle, name: *const c_char, error: *mut *mut c_char) -> Handle;
    fn rocksdb_close(db: Handle);
    fn rocksdb_put(
        db: Handle,
        options: Handle,
        key: *const u8,
        key_size: usize,
        value: *const u8,
        value_size: usize,
        error: *mut *mut c_char,
    );
}

pub struct RocksDb {
    db: Handle,
    synced: Handle,
}

// SAFETY: a database may be written from many threads, and the write options are only read.
unsafe impl Sync for RocksDb {}

/// Runs a call that reports failure through a string. An error ends the program, so it is not freed.
fn checked<T>(call: impl FnOnce(*mut *mut c_char) -> T) -> Result<T> {
    let mut error = std::ptr::null_mut();
    let result = call(&raw mut error);
    if error.is_null() {
        return Ok(result);
    }
    // SAFETY: RocksDB has stored a pointer to a string that ends in a zero.
    Err(unsafe { CStr::from_ptr(error) }.to_string_lossy().into())
}

impl RocksDb {
    pub fn open(directory: &Path, file_bytes: u64) -> Result<Self> {
        let name = CString::new(directory.as_os_str().as_bytes())?;
        // SAFETY: each handle comes from its constructor and is used before it is destroyed; the
        // database copies its options and name.
        unsafe {
            let options = rocksdb_options_create();
            rocksdb_options_set_create_if_missing(options, 1);
            rocksdb_options_set_compression(options, 0);
            rocksdb_options_set_write_buffer_size(options, file_bytes as usize);
            let db = checked(|error| rocksdb_open(options, name.as_ptr(), error));
            rocksdb_options_destroy(options);
            let (db, synced) = (db?, rocksdb_writeoptions_create());
            rocksdb_writeoptions_set_sync(synced, 1);
            Ok(Self { db, synced })
        }
    }
}

impl Peer for RocksDb {
    fn name(&self) -> &'static str {
        "RocksDB"
    }

    /// One key per writer, so that flushes and compactions cost next to nothing.
    fn append(&self, writer: u64, record: &[u8]) -> Result<()> {
        let key = writer.to_be_bytes();
        // SAFETY: the handles live as long as `self`, and the slices are only read during the call.
        checked(|error| unsafe {
            rocksdb_put(self.db, self.synced, key.as_ptr(), key.len(), record.as_ptr(), record.len(), error)
        })
    }
}

impl Drop for RocksDb {
    fn drop(&mut self) {
        // SAFETY: both handles are valid, and nothing uses them after this.
        unsafe {
            rocksdb_close(self.db);
            rocksdb_writeoptions_destroy(self.synced);
        }
    }
}
