//! The real disk. Reads, writes and syncs use the ring if there is one; the rest are system calls.

use std::cell::Cell;
use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use rustix::fs::Advice;
use rustix::io::{ReadWriteFlags, retry_on_intr};

use super::backend::{Access, Backend, Barrier, Entry, Handle, Op, SharedHandle};
use super::buffer::AlignedBuffer;
use super::ring::Ring;
use super::root::Root;
use super::{locks, names};

/// A smaller durable write is a system call. A kernel thread finishes a ring's durable write on the CPU
/// that takes the disk's interrupts, and a busy thread there delays each by a scheduler's tick.
const RING_COMMIT_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct System {
    ring: Option<Rc<Ring>>,
    /// Whether system calls may block this thread.
    inline: bool,
    root: Root,
}

impl System {
    pub fn pooled(ring: Option<Rc<Ring>>) -> Self {
        Self { ring, inline: false, root: Root::default() }
    }

    pub fn inline() -> Self {
        Self { ring: None, inline: true, root: Root::default() }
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

    fn on_path<T: Send + 'static>(
        &self,
        path: &Path,
        call: impl FnOnce(&Root, &Path) -> io::Result<T> + Send + 'static,
    ) -> Op<'static, T> {
        let (root, path) = (self.root.clone(), path.to_owned());
        self.call(move || call(&root, &path))
    }
}

impl Backend for System {
    fn open_root<'a>(&'a self, directory: &'a Path) -> Op<'a, Root> {
        self.on_path(directory, |_, directory| Root::open(directory))
    }

    fn within(&self, root: &Root) -> Option<Rc<dyn Backend>> {
        Some(Rc::new(Self { root: root.clone(), ..self.clone() }))
    }

    fn open<'a>(&'a self, path: &'a Path, access: Access, direct: bool) -> Op<'a, Rc<dyn Handle>> {
        let file = self.on_path(path, move |root, path| names::open(root, path, access, direct));
        Box::pin(async move { Ok(self.handle(file.await?)) })
    }

    fn list<'a>(&'a self, directory: &'a Path) -> Op<'a, Vec<Entry>> {
        self.on_path(directory, names::list)
    }

    fn stat<'a>(&'a self, path: &'a Path) -> Op<'a, Entry> {
        self.on_path(path, names::stat)
    }

    fn is_link<'a>(&'a self, path: &'a Path) -> Op<'a, bool> {
        self.on_path(path, names::is_link)
    }

    fn create_directory<'a>(&'a self, path: &'a Path, is_private: bool) -> Op<'a, ()> {
        self.on_path(path, move |root, path| names::create_directory(root, path, is_private))
    }

    fn sync_directory<'a>(&'a self, path: &'a Path) -> Op<'a, ()> {
        self.on_path(path, names::sync_directory)
    }

    fn rename<'a>(&'a self, from: &'a Path, to: &'a Path) -> Op<'a, ()> {
        let to = to.to_owned();
        self.on_path(from, move |root, from| names::rename(root, from, &to))
    }

    fn follow<'a>(&'a self, model: &'a Path) -> Op<'a, ()> {
        self.on_path(model, names::follow)
    }

    fn copy_permissions<'a>(&'a self, from: &'a Path, to: &'a Path) -> Op<'a, ()> {
        let to = to.to_owned();
        self.on_path(from, move |root, from| names::copy_permissions(root, from, &to))
    }

    fn remove<'a>(&'a self, path: &'a Path) -> Op<'a, ()> {
        self.on_path(path, names::remove)
    }

    fn free_bytes<'a>(&'a self, path: &'a Path) -> Op<'a, u64> {
        self.on_path(path, names::free_bytes)
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn adopt(&self, file: &Arc<fs::File>, root: &Root) -> Option<Rc<dyn Handle>> {
        Some(Self { root: root.clone(), ..self.clone() }.handle(file.clone()))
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
        if let Err(cause) = self.system.root.check_now_and_then() {
            return Box::pin(async { Err(cause) });
        }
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
        let (root, path) = (self.system.root.clone(), path.to_owned());
        let file = self.call(move |original| {
            let file = names::open(&root, &path, Access::Write, direct)?;
            let (old, new) = (original.metadata()?, file.metadata()?);
            let is_same = (old.dev(), old.ino()) == (new.dev(), new.ino());
            if is_same { Ok(file) } else { Err(io::ErrorKind::NotFound.into()) }
        });
        Box::pin(async move { Ok(self.system.handle(file.await?)) })
    }

    fn try_lock(&self) -> Op<'_, bool> {
        Box::pin(async {
            self.locked.set(self.call(locks::lock_header).await?);
            if self.locked.get() {
                self.system.root.note_lock(&self.file, true);
            }
            Ok(self.locked.get())
        })
    }

    fn is_locked(&self) -> io::Result<bool> {
        locks::is_header_locked(&self.file)
    }

    fn share(&self) -> Arc<dyn SharedHandle> {
        Arc::new(SharedSystemFile { file: self.file.clone(), root: self.system.root.clone() })
    }
}

struct SharedSystemFile {
    file: Arc<fs::File>,
    root: Root,
}

impl SharedHandle for SharedSystemFile {
    fn attach(&self, backend: Option<&dyn Backend>) -> Rc<dyn Handle> {
        backend.and_then(|backend| backend.adopt(&self.file, &self.root)).unwrap_or_else(|| {
            System { root: self.root.clone(), ..System::inline() }.handle(self.file.clone())
        })
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let wanted = buffer.len();
        rustix::io::preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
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
            self.system.root.note_lock(&self.file, false);
            locks::unlock_header(&self.file);
        }
    }
}
