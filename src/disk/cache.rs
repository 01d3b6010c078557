//! A bound on the files that a log keeps open for reading.

use std::cell::{Cell, RefCell};
use std::path::Path;

use super::backend::Access;
use super::directory::Disk;
use super::file::File;
use crate::error::Result;

/// Read-only files, of which the least recently used is closed first.
pub(crate) struct FileCache {
    disk: Disk,
    capacity: usize,
    /// The most recently used is last.
    files: RefCell<Vec<File>>,
    clears: Cell<u64>,
}

impl FileCache {
    pub fn new(disk: Disk, capacity: usize) -> Self {
        Self { disk, capacity, files: RefCell::default(), clears: Cell::new(0) }
    }

    /// The file at `path`, opened for direct reads if `direct` is set and it is not open yet.
    pub async fn get(&self, path: &Path, direct: bool) -> Result<File> {
        let clears = self.clears.get();
        let file = match self.take(path) {
            Some(file) => file,
            None if direct => self.disk.open_direct(path, Access::Read).await?,
            None => self.disk.open(path, Access::Read).await?,
        };
        // A file opened across a clear may have been replaced since.
        if clears == self.clears.get() {
            self.take(path);
            let mut files = self.files.borrow_mut();
            files.push(file.clone());
            if files.len() > self.capacity {
                files.remove(0);
            }
        }
        Ok(file)
    }

    fn take(&self, path: &Path) -> Option<File> {
        let mut files = self.files.borrow_mut();
        let found = files.iter().rposition(|file| file.path().as_os_str() == path.as_os_str())?;
        Some(files.remove(found))
    }

    /// Closes everything. Call it before files are removed or replaced.
    pub fn clear(&self) {
        self.clears.set(self.clears.get() + 1);
        self.files.borrow_mut().clear();
    }
}
