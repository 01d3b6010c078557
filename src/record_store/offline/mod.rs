//! Reading MapDB's files without opening them: no lock, no threads, and no change to any file.

mod check;
mod logs;
mod maps;
mod repair;
mod report;
mod store;
mod table;
pub(super) mod verify;

use std::iter;
use std::path::{Path, PathBuf};

use self::logs::Instructions;
use self::maps::MapEntries;
pub use self::repair::Repair;
pub use self::report::{Checksum, MapSummary, Salvage, StoreSummary, Summary, Verification};
use self::store::StoreView;
use self::table::TableScan;
pub(super) use self::verify::check_not_torn_by_mapdb;
#[cfg(test)]
pub(super) use self::verify::verify;
use super::layout::{self, creation_marker, mapdb_log_path, mismatch};
use super::record::Record;
use super::recovery::scan::LogEntry;
use super::rolling::{Generations, load_snapshot};
use super::table::Types;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::mapdb::header::{HEADER_BYTES, ends_like_a_header};
use crate::format::mapdb::snapshot::Snapshot;
use crate::format::mapdb::value::{Value, ValueType};
use crate::format::mapdb::{FileKind, older_version};
use crate::ids::Recid;
use crate::runtime::block_on;

/// A read-only view of a record store, a rolling file, a sorted table or a log. Its calls block.
///
/// It works on a read-only or full disk, and on damaged files: its iterators yield an error for what cannot
/// be read, and continue. A store is seen as of its last commit. galop's log is applied in memory, and
/// MapDB's log is never applied. While a running writer does a checkpoint, the view may report damage that is
/// not there.
#[derive(Clone, Debug)]
pub struct Inspector {
    path: PathBuf,
    kind: FileKind,
    types: Option<Types>,
}

impl Inspector {
    /// Opens a view of a file, whose kind is detected from its first bytes. If there is no file at `path` but
    /// MapDB's log for that path exists, it views the log instead.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let (disk, mut path) = (Disk::blocking(), path.as_ref().to_owned());
        if path.is_symlink() {
            path = layout::resolve(&path)?;
        } else if !path.exists() && mapdb_log_path(&path, 0).exists() {
            path = mapdb_log_path(&path, 0);
        }
        let start = block_on(disk.read_file(&path, HEADER_BYTES as usize + 8));
        if let Some(cause) = start.as_ref().ok().and_then(|start| older_version(start)) {
            return Err(mismatch(&path, cause));
        }
        let kind_of = |start| FileKind::of(start).or(ends_like_a_header(start).then_some(FileKind::Store));
        match start.as_deref().map(kind_of) {
            Ok(Some(kind)) => Ok(Self { path, kind, types: None }),
            _ if creation_marker(&path).exists() => Err(mismatch(&path, "its creation did not finish")),
            Ok(None) => Err(mismatch(&path, "it does not start as MapDB's files do")),
            Err(error) if error.is_missing_file() => Err(layout::not_found(FileKind::Store, &path)),
            Err(error) => Err(error.clone()),
        }
    }

    /// Gives the types of a table's keys and values, which the file does not record.
    #[must_use]
    pub fn types(self, key_type: ValueType, value_type: ValueType) -> Self {
        Self { types: Some((key_type, value_type)), ..self }
    }

    /// Which kind of file it is.
    pub fn kind(&self) -> FileKind {
        self.kind
    }

    fn lacks(&self, what: &str) -> Error {
        mismatch(&self.path, format!("a {} has no {what}", self.kind.noun()))
    }

    fn table_types(&self) -> Result<Types> {
        self.types.ok_or_else(|| {
            Error::invalid("a table cannot be decoded without the types of its keys and values")
        })
    }

    /// Loads a rolling file's live generation, or the single generation that the path names. Also returns any
    /// damage that cut the loading short.
    async fn snapshot(&self) -> Result<(Option<u64>, Snapshot, Option<Error>)> {
        let generations = Generations { disk: Disk::blocking(), path: self.path.clone() };
        let start = generations.disk.read_file(&self.path, 9).await?;
        self.kind.check(&start).map_err(|cause| mismatch(&self.path, cause))?;
        if start.len() == 8 {
            return generations.load_live().await;
        }
        let (snapshot, damage) = load_snapshot(&generations.disk, &self.path).await?;
        Ok((None, snapshot, damage))
    }

    /// What the file holds. For a store it reads only the header, the free stacks and the catalog, unless
    /// there is a whole-file checksum to verify.
    pub fn summary(&self) -> Result<Summary> {
        let (disk, path) = (&Disk::blocking(), &self.path);
        Ok(match self.kind {
            FileKind::Store => Summary::Store(block_on(block_on(StoreView::open(disk, path))?.summary())?),
            FileKind::Rolling => {
                let (generation, snapshot, damage) = block_on(self.snapshot())?;
                damage.map_or(Ok(Summary::Rolling { generation, records: snapshot.len() as u64 }), Err)?
            }
            FileKind::Table => {
                let header = block_on(TableScan::open(disk, path))?.pages.header;
                Summary::Table { entries: header.entries, pages: header.pages, page_bytes: header.page_bytes }
            }
            FileKind::Log => {
                let (mut instructions, mut commits) = (0, 0);
                for entry in self.instructions()? {
                    commits += u64::from(matches!(entry?.instruction, super::Instruction::Commit { .. }));
                    instructions += 1;
                }
                Summary::Log { instructions, commits }
            }
        })
    }

    /// Every recid of a store up to its highest, or those that a rolling file has, in order. A store
    /// that was not closed cleanly yields [`Error::Unclean`] first.
    pub fn records(&self) -> Result<impl Iterator<Item = Result<(Recid, Record)>> + use<>> {
        match self.kind {
            FileKind::Store => {
                let mut view = block_on(StoreView::open(&Disk::blocking(), &self.path))?;
                let problems = block_on(view.take_problems());
                let records =
                    (1..=view.max_recid).map(move |recid| Ok((Recid(recid), block_on(view.record(recid))?)));
                Ok(Box::new(problems.map(Err).chain(records)) as Box<dyn Iterator<Item = _>>)
            }
            FileKind::Rolling => {
                let (_, snapshot, damage) = block_on(self.snapshot())?;
                let record = |(recid, data): (_, Option<_>)| {
                    Ok((Recid(recid), data.map_or(Record::Null, Record::Data)))
                };
                Ok(Box::new(snapshot.into_iter().map(record).chain(damage.map(Err))))
            }
            _ => Err(self.lacks("records")),
        }
    }

    /// A table's keys and values, in order. It needs their [`types`](Self::types).
    pub fn entries(&self) -> Result<impl Iterator<Item = Result<(Value, Value)>> + use<>> {
        let (mut scan, types) =
            (block_on(TableScan::open(&Disk::blocking(), &self.path))?, self.table_types()?);
        Ok(iter::from_fn(move || block_on(scan.next_node(types)).transpose()).flat_map(|node| {
            let damage = node.as_ref().err().cloned();
            node.unwrap_or_default().into_iter().map(Ok).chain(damage.map(Err))
        }))
    }

    /// The keys and values of a map that DBMaker made, in key order. A HashMap's keys must fit in memory.
    pub fn map(&self, name: &str) -> Result<impl Iterator<Item = Result<(Value, Value)>> + use<>> {
        let mut view = block_on(StoreView::open(&Disk::blocking(), &self.path))?;
        let problems = block_on(view.take_problems());
        let mut entries = block_on(MapEntries::open(view.main.heap, name))?;
        Ok(problems.map(Err).chain(iter::from_fn(move || block_on(entries.next()).transpose())))
    }

    /// A log's instructions, without padding, from this file and the log files that follow it.
    pub fn instructions(&self) -> Result<impl Iterator<Item = Result<LogEntry>> + use<>> {
        if self.kind != FileKind::Log {
            return Err(self.lacks("instructions"));
        }
        let mut log = block_on(Instructions::open(&Disk::blocking(), &self.path))?;
        Ok(iter::from_fn(move || block_on(log.next())))
    }

    /// Checks all that the format allows. `progress` is told of each run of bytes that is done.
    ///
    /// The format has no checksum on the bytes of a record or an entry, unless a store has a whole-file
    /// checksum.
    pub fn verify(&self, mut progress: impl FnMut(u64)) -> Result<Verification> {
        let (disk, path) = (&Disk::blocking(), &self.path);
        let verified = async {
            match self.kind {
                FileKind::Store => verify::verify(disk, path, &mut progress).await,
                FileKind::Table => TableScan::open(disk, path).await?.verify(self.types, &mut progress).await,
                FileKind::Log => Instructions::open(disk, path).await?.verify().await,
                FileKind::Rolling => self.snapshot().await.map(|(_, snapshot, damage)| Verification {
                    records: snapshot.len() as u64,
                    problems: Vec::from_iter(damage),
                    ..Verification::default()
                }),
            }
        };
        let mut report = Verification::default();
        report = report.pass(block_on(verified))?.unwrap_or(report);
        if creation_marker(path).exists() {
            report.notes.push("the marker of its creation is still there; the next writer removes it".into());
        }
        Ok(report)
    }
}
