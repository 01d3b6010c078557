//! The real disk. Reads, writes and syncs use the ring if there is one; the rest are system calls.

use std::cell::Cell;
use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, StatxFlags};
use rustix::io::{ReadWriteFlags, retry_on_intr};

use super::backend::{Access, Backend, Barrier, Entry, Handle, Op, SharedHandle};
use super::buffer::{AlignedBuffer, BLOCK_BYTES};
use super::locks;
use super::ring::Ring;

/// A smaller durable write is a system call. A kernel thread finishes a ring's durable write on the CPU
/// that takes the disk's interrupts, and a busy thread there delays each by a scheduler's tick.
const RING_COMMIT_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct System {
    ring: Option<Rc<Ring>>,
    /// Whether system calls may block this thread.
    inline: bool,
}

impl System {
    pub fn pooled(ring: Option<Rc<Ring>>) -> Self {
        Self { ring, inline: false }
    }

    pub fn inline() -> Self {
        Self { ring: None, inline: true }
    }

    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Op<'static, T> {
        if self.inline {
            Box::pin(async { call() })
        } else {
            Box::pin(async { tokio::task::spawn_blocking(call).await.map_err(io::Error::other)? })
        }
    }

    fn handle(&self, file: impl Into<Arc<fs::File>>) -> Rc<dyn Handle> {
        Rc::new(SystemFile { system: self.clone(), file: file.into(), locked: Cell::new(false) })
    }

    fn on_path<T: Send + 'static>(&self, path: &Path, call: fn(&Path) -> io::Result<T>) -> Op<'static, T> {
        let path = path.to_owned();
        self.call(move || call(&path))
    }
}

impl Backend for System {
    fn open<'a>(&'a self, path: &'a Path, access: Access, direct: bool) -> Op<'a, Rc<dyn Handle>> {
        let path = path.to_owned();
        Box::pin(async move { Ok(self.handle(self.call(move || open(&path, access, direct)).await?)) })
    }

    fn list<'a>(&'a self, directory: &'a Path) -> Op<'a, Vec<Entry>> {
        self.on_path(directory, |directory| {
            let mut entries = Vec::new();
            for entry in fs::read_dir(directory)? {
                let entry = entry?;
                if entry.file_name().to_str().is_none() {
                    continue;
                }
                match stat(&entry.path()) {
                    // Removed while we were listing.
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    result => entries.push(result?),
                }
            }
            Ok(entries)
        })
    }

    fn stat<'a>(&'a self, path: &'a Path) -> Op<'a, Entry> {
        self.on_path(path, stat)
    }

    fn create_directory<'a>(&'a self, path: &'a Path) -> Op<'a, ()> {
        self.on_path(path, |path| fs::create_dir(path))
    }

    fn sync_directory<'a>(&'a self, path: &'a Path) -> Op<'a, ()> {
        self.on_path(path, |path| fs::File::open(path)?.sync_all())
    }

    fn rename<'a>(&'a self, from: &'a Path, to: &'a Path) -> Op<'a, ()> {
        let (from, to) = (from.to_owned(), to.to_owned());
        self.call(move || fs::rename(from, to))
    }

    fn copy_permissions<'a>(&'a self, from: &'a Path, to: &'a Path) -> Op<'a, ()> {
        let (from, to) = (from.to_owned(), to.to_owned());
        self.call(move || {
            let model = fs::metadata(from)?;
            // Only root can give a file away, and only root's files would lock the owner out.
            let _ = std::os::unix::fs::chown(&to, Some(model.uid()), Some(model.gid()));
            let is_same = fs::metadata(&to)?.mode() == model.mode();
            if is_same { Ok(()) } else { fs::set_permissions(to, model.permissions()) }
        })
    }

    fn remove<'a>(&'a self, path: &'a Path) -> Op<'a, ()> {
        self.on_path(path, |path| fs::remove_file(path))
    }

    fn free_bytes<'a>(&'a self, path: &'a Path) -> Op<'a, u64> {
        self.on_path(path, |path| {
            let status = rustix::fs::statvfs(path)?;
            // Some FUSE filesystems report no size at all.
            Ok(if status.f_blocks == 0 { u64::MAX } else { status.f_bavail.saturating_mul(status.f_frsize) })
        })
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn adopt(&self, file: &Arc<fs::File>) -> Option<Rc<dyn Handle>> {
        Some(self.handle(file.clone()))
    }
}

fn stat(path: &Path) -> io::Result<Entry> {
    let metadata = fs::metadata(path)?;
    Ok(Entry {
        name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        is_directory: metadata.is_dir(),
        size_bytes: metadata.len(),
        modified: metadata.modified()?,
    })
}

fn open(path: &Path, access: Access, direct: bool) -> io::Result<fs::File> {
    let mut options = fs::File::options();
    options.read(true).write(access != Access::Read).create(access == Access::Create);
    let file = if direct { open_direct(path, options) } else { options.open(path) }?;
    if access != Access::Read {
        locks::succeed_last_writer(&file, direct)?;
    }
    Ok(file)
}

fn open_direct(path: &Path, mut options: fs::OpenOptions) -> io::Result<fs::File> {
    match options.custom_flags(libc::O_DIRECT).open(path) {
        Ok(file) if honours_direct(&file) => Ok(file),
        Err(error) if error.raw_os_error() != Some(libc::EINVAL) => Err(error),
        _ => Err(io::Error::new(io::ErrorKind::Unsupported, "the filesystem has no 4 KiB direct I/O")),
    }
}

/// Some filesystems accept `O_DIRECT` and then use the page cache, or need a larger alignment.
fn honours_direct(file: &fs::File) -> bool {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(status) if status.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            [status.stx_dio_offset_align, status.stx_dio_mem_align]
                .iter()
                .all(|&alignment| (1..=BLOCK_BYTES).contains(&(alignment as usize)))
        }
        _ => !rustix::fs::fstatfs(file).is_ok_and(|status| status.f_type as u32 == libc::TMPFS_MAGIC as u32),
    }
}

struct SystemFile {
    system: System,
    file: Arc<fs::File>,
    locked: Cell<bool>,
}

impl SystemFile {
    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&fs::File) -> io::Result<T> + Send + 'static,
    ) -> Op<'static, T> {
        let file = self.file.clone();
        self.system.call(move || call(&file))
    }
}

impl Handle for SystemFile {
    fn read(&self, offset: u64, size_bytes: usize) -> Op<'_, Bytes> {
        let mut buffer = AlignedBuffer::default();
        buffer.grow(size_bytes);
        match &self.system.ring {
            Some(ring) => Box::pin(ring.read(self.file.clone(), offset, buffer)),
            None => self.call(move |file| {
                let read = loop {
                    match file.read_at(&mut buffer, offset) {
                        Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                        result => break result?,
                    }
                };
                buffer.truncate(read);
                Ok(buffer.freeze())
            }),
        }
    }

    fn write(&self, offset: u64, data: Bytes, barrier: Barrier) -> Op<'_, usize> {
        let flags = match barrier {
            Barrier::None => ReadWriteFlags::empty(),
            Barrier::DataSync => ReadWriteFlags::DSYNC,
        };
        let is_small_commit = barrier == Barrier::DataSync && data.len() < RING_COMMIT_BYTES;
        match self.system.ring.as_ref().filter(|_| !is_small_commit) {
            Some(ring) => Box::pin(ring.write(self.file.clone(), offset, data, flags)),
            None => self.call(move |file| {
                Ok(retry_on_intr(|| rustix::io::pwritev2(file, &[IoSlice::new(&data)], offset, flags))?)
            }),
        }
    }

    fn sync(&self) -> Op<'_, ()> {
        match &self.system.ring {
            Some(ring) => Box::pin(ring.sync(self.file.clone())),
            None => self.call(fs::File::sync_data),
        }
    }

    fn forget_cached(&self, end: NonZeroU64) -> Op<'_, ()> {
        self.call(move |file| Ok(rustix::fs::fadvise(file, 0, Some(end), Advice::DontNeed)?))
    }

    fn len(&self) -> Op<'_, u64> {
        // An open file's length is in memory, so this does not wait for the disk.
        Box::pin(async { Ok(self.file.metadata()?.len()) })
    }

    fn set_len(&self, size_bytes: u64) -> Op<'_, ()> {
        self.call(move |file| file.set_len(size_bytes))
    }

    fn reopen<'a>(&'a self, path: &'a Path, direct: bool) -> Op<'a, Rc<dyn Handle>> {
        let path = path.to_owned();
        let file = self.call(move |original| {
            let file = open(&path, Access::Write, direct)?;
            let (old, new) = (original.metadata()?, file.metadata()?);
            let is_same = (old.dev(), old.ino()) == (new.dev(), new.ino());
            if is_same { Ok(file) } else { Err(io::ErrorKind::NotFound.into()) }
        });
        Box::pin(async move { Ok(self.system.handle(file.await?)) })
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.locked.set(locks::try_lock_header(&self.file)?);
        Ok(self.locked.get())
    }

    fn is_locked(&self) -> io::Result<bool> {
        locks::is_header_locked(&self.file)
    }

    fn share(&self) -> Arc<dyn SharedHandle> {
        Arc::new(self.file.clone())
    }
}

impl SharedHandle for Arc<fs::File> {
    fn attach(&self, backend: Option<&dyn Backend>) -> Rc<dyn Handle> {
        backend
            .and_then(|backend| backend.adopt(self))
            .unwrap_or_else(|| System::inline().handle(self.clone()))
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let wanted = buffer.len();
        rustix::io::preadv2(self, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
            == Ok(wanted)
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl Drop for SystemFile {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the description.
        if self.locked.get() {
            locks::unlock_header(&self.file);
        }
    }
}
