//! An open store: its lock, and one task per partition.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use uuid::Uuid;

use super::control::Control;
use super::control_files::ControlFiles;
use super::layout::{CONTROL_FILE, Folder, journal_name};
use super::loan::Loan;
use super::options::Options;
use super::owner::Owner;
use super::partition::Partition;
use super::replay::Replay;
use super::request::Request;
use super::tail::Journal;
use crate::commit::journal::Plan;
use crate::commit::{Inbox, Mailbox, Reply, mailbox, reply};
use crate::disk::{Access, Disk, Root, absolute};
use crate::error::{Error, Result};
use crate::format::journal::Share;
use crate::ids::PartitionId;
use crate::runtime::{Core, Engine, IoMode};
use crate::store::{Closing, Descriptors, OpenLimiter, supervise};

/// More journals than this would add barriers and files without making any disk quicker.
const JOURNAL_LIMIT: u32 = 8;
/// Callers can find so many of the store's newest records by themselves, shared out among its
/// partitions, and at most `PARTITION_WINDOW` in one. Each takes 8 bytes of memory.
const STORE_WINDOW: usize = 256 << 10;
const PARTITION_WINDOW: usize = 16_000;

/// A directory of partitions, open for writing. One process at a time can hold it.
///
/// Handles are cheap to clone and work from any thread or executor. When the last [`Store`],
/// [`Partition`] and [`Reader`](super::Reader) is dropped the store closes, and the drop waits for
/// that unless it happens on a core. Call [`close`](Self::close) to see whether it succeeded.
#[derive(Clone)]
pub struct Store(pub(super) Arc<Shared>);

pub(super) struct Shared {
    directory: PathBuf,
    key: Uuid,
    io_mode: IoMode,
    engine: Engine,
    pub max_record_bytes: usize,
    pub partitions: Vec<(Mailbox<Request>, Core)>,
    journals: Vec<Journal>,
    /// Last, so that the mailboxes are closed before its drop waits.
    closing: Closing,
}

impl Store {
    /// Opens the store in `directory`, or creates it with one partition. [`Options`] has the other ways.
    pub async fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(directory).await
    }

    pub(super) async fn start(options: Options, directory: &Path) -> Result<Self> {
        let directory = absolute(directory)?;
        let engine = options.chosen_engine()?;
        let (opened, store) = reply();
        engine.core(0).spawn(move |disk| run(disk, engine, directory, options, opened));
        store.await
    }

    /// A handle on one partition.
    pub fn partition(&self, id: impl Into<PartitionId>) -> Result<Partition> {
        let (partition, count) = (id.into(), self.partition_count());
        if partition.0 >= count {
            return Err(Error::NoSuchPartition { partition, count });
        }
        Ok(Partition::new(self.clone(), partition))
    }

    /// Every partition, in order.
    pub fn partitions(&self) -> impl ExactSizeIterator<Item = Partition> + use<> {
        let store = self.clone();
        (0..self.partition_count()).map(move |id| Partition::new(store.clone(), PartitionId(id)))
    }

    /// How many partitions there are, assigned or not.
    pub fn partition_count(&self) -> u32 {
        self.0.partitions.len() as u32
    }

    /// The key that ties the store's files together. In a Waltz cluster it is the cluster's key.
    pub fn key(&self) -> Uuid {
        self.0.key
    }

    /// The store's directory, as an absolute path.
    pub fn directory(&self) -> &Path {
        &self.0.directory
    }

    /// How the store reaches its disk.
    pub fn io_mode(&self) -> IoMode {
        self.0.io_mode
    }

    /// The cores that the store runs on.
    pub fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// The number of the core that a partition lives on.
    #[cfg(feature = "node")]
    pub(crate) fn core_of(&self, partition: PartitionId) -> Option<usize> {
        self.0.partitions.get(partition.0 as usize).map(|(_, core)| core.index())
    }

    pub(super) fn journal(&self, partition: PartitionId) -> &Journal {
        &self.0.journals[partition.0 as usize % self.0.journals.len()]
    }

    /// Finishes what is queued, trims the files, completes the indexes and releases the lock.
    /// Every handle then answers [`Error::Closed`].
    ///
    /// # Errors
    /// The first failure of any partition, now or earlier. The store is closed all the same.
    pub async fn close(&self) -> Result<()> {
        self.0.partitions.iter().for_each(|(mailbox, _)| mailbox.close());
        self.0.closing.wait().await
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("directory", &self.0.directory).finish_non_exhaustive()
    }
}

/// What every partition's task starts from.
pub(super) struct Opening {
    pub directory: PathBuf,
    root: Root,
    pub descriptors: Descriptors,
    pub options: Options,
    pub files: ControlFiles,
    pub replay: Arc<Replay>,
    journals: Vec<Journal>,
    turns: OpenLimiter,
}

/// Holds the lock from before the first partition opens until the last has closed.
async fn run(disk: Disk, engine: Engine, directory: PathBuf, options: Options, opened: Reply<Store>) {
    let locked = async {
        let (disk, lock, files) = ControlFiles::open(&disk, &directory, &options).await?;
        let is_direct = disk.open_direct(&directory.join(CONTROL_FILE), Access::Read).await?.is_direct();
        let journal_count =
            files.header.partitions.min(options.journals.unwrap_or(engine.cores() as u32)).min(JOURNAL_LIMIT);
        let replay = Arc::new(Replay::start(&disk, &directory, &files, journal_count).await?);
        Ok((disk.root().clone(), lock, files, journal_count, replay, engine.io_mode(is_direct)))
    };
    let (root, lock, files, journal_count, replay, io_mode) = match locked.await {
        Ok(locked) => locked,
        Err(error) => return opened.send(Err(error)),
    };
    let (key, count, max_record_bytes) =
        (files.header.key, files.header.partitions, options.max_record_bytes);
    let first_core = engine.place(count as usize);
    let (mut journals, mut keepers) = (Vec::new(), Vec::new());
    for index in 0..journal_count {
        let (path, sizes) = (directory.join(journal_name(index)), options.journal_sizes);
        let journal = Journal::new(sizes, engine.helpers());
        // A damaged journal keeps its name until a repair, so nothing may be created under it.
        let plan = (!replay.is_damaged(&path)).then_some(Plan {
            path,
            key,
            share: Share { index, count: journal_count },
            sizes,
        });
        journals.push(journal.clone());
        let keep = {
            let (journal, root) = (journal.clone(), root.clone());
            move |disk: Disk| journal.keep(disk.within(&root), plan)
        };
        keepers.push((journal, engine.core(first_core + index as usize).spawn(keep)));
    }
    let opening = Arc::new(Opening {
        directory: directory.clone(),
        root,
        descriptors: Descriptors::new(options.descriptor_limit),
        options,
        files,
        replay,
        journals: journals.clone(),
        turns: OpenLimiter::new(),
    });

    let (mut partitions, mut openings, mut tasks) = (Vec::new(), Vec::new(), Vec::new());
    for id in 0..count {
        let (core, opening) = (engine.core(first_core + id as usize), opening.clone());
        let ((mailbox, inbox), (ready, opened)) = (mailbox(opening.options.queue_bytes), reply());
        tasks.push(core.spawn(move |disk| run_partition(disk, opening, PartitionId(id), inbox, ready)));
        partitions.push((mailbox, core));
        openings.push(opened);
    }
    let (closed, closing) = Closing::new();
    let store = Store(Arc::new(Shared {
        directory,
        key,
        io_mode,
        engine,
        max_record_bytes,
        partitions,
        journals,
        closing,
    }));
    drop(opening);
    // The stream is lazy, so each journal is closed only once every partition has ended.
    let keepers = stream::iter(keepers).map(|(journal, keeper)| {
        journal.close();
        keeper
    });
    supervise(store, lock, openings, stream::iter(tasks).chain(keepers), opened, closed).await;
}

async fn run_partition(
    disk: Disk,
    opening: Arc<Opening>,
    id: PartitionId,
    inbox: Inbox<Request>,
    ready: Reply<()>,
) -> Result<()> {
    let Opening { directory, root, options, files, journals, turns, .. } = &*opening;
    let disk = disk.within(root);
    let (folder, control) =
        (Folder::new(directory, files.header.key, id), Control::new(disk.clone(), directory, files, id));
    let window = PARTITION_WINDOW.min(STORE_WINDOW / files.partitions.len());
    let loan =
        Loan::new(journals[id.0 as usize % journals.len()].clone(), id, options.observer.is_some(), window);
    turns.run(Box::pin(Owner::open(disk, folder, control, loan, &opening)), ready, inbox, Owner::close).await
}
