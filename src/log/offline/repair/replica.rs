//! Where a repair gets intact records from.

use std::ops::Range;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::transaction_ids;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::waltz::inventory::History;
use crate::ids::{PartitionId, TransactionId};
use crate::log::Record;
use crate::log::layout::{BACKUP_FILE, USED_BACKUP_FILE};
use crate::log::offline::backup::read_ends;
use crate::log::offline::{Cursor, Scope};

/// A backup is read in steps of about this size.
const FETCH_BYTES: usize = 4 << 20;

pub(super) type Fetcher<'a> = Box<dyn FnMut(PartitionId, Range<TransactionId>) -> Result<Vec<Record>> + 'a>;

pub(super) enum Replica<'a> {
    Fetcher(Fetcher<'a>),
    Backup {
        disk: Disk,
        path: PathBuf,
        scope: Box<Scope>,
        /// Where each partition ended when the backup was made. Any later records were never the store's.
        ends: Vec<u64>,
    },
}

impl Replica<'_> {
    pub async fn open_backup(disk: &Disk, path: &Path) -> Result<Self> {
        let scope = Scope::open(disk, path).await?.into();
        // A plain copy of the directory has neither file.
        let mut ends = Vec::new();
        for marker in [USED_BACKUP_FILE, BACKUP_FILE].map(|name| path.join(name)) {
            if disk.stat(&marker).await?.is_some() {
                ends = read_ends(disk, &marker).await?;
            }
        }
        Ok(Self::Backup { disk: disk.clone(), path: path.to_owned(), scope, ends })
    }

    pub fn check_key(&self, key: Uuid) -> Result<()> {
        match self {
            Self::Backup { path, scope, .. } if scope.key != key => Err(Error::Mismatch {
                path: path.clone(),
                cause: "it has another key, so it is no copy of this store".into(),
            }),
            _ => Ok(()),
        }
    }

    /// The partition's history as it was when the backup was made. Any other replica is taken to be current.
    pub fn history(&self, partition: PartitionId) -> Option<History> {
        let Self::Backup { scope, .. } = self else { return None };
        let saved = scope.store.as_ref().and_then(|(_, files)| files.partitions.get(partition.0 as usize));
        Some(saved.map(|saved| saved.inventory.history).unwrap_or_default())
    }

    /// The records from the start of `ids` that the replica has, intact and without a gap. There may be none.
    pub async fn fetch(&mut self, partition: PartitionId, ids: Range<u64>) -> Result<Vec<Record>> {
        let mut records = match self {
            Self::Fetcher(fetch) => fetch(partition, transaction_ids(&ids))?,
            // The partition was added after the backup was made.
            Self::Backup { scope, .. } if scope.store.is_some() && partition.0 >= scope.partitions.end => {
                Vec::new()
            }
            Self::Backup { disk, scope, ends, .. } => {
                let end = ends.get(partition.0 as usize).map_or(ids.end, |&end| end.min(ids.end));
                let mut cursor = Cursor::new(scope.source(disk.clone(), partition)?, Some(ids.start));
                let (mut records, mut size_bytes) = (Vec::new(), 0);
                while size_bytes < FETCH_BYTES && ids.start + (records.len() as u64) < end {
                    match cursor.next().await {
                        Some(Ok(record)) => {
                            size_bytes += record.stored_bytes();
                            records.push(record);
                        }
                        Some(Err(error)) if !error.is_damage() && !matches!(error, Error::Purged { .. }) => {
                            return Err(error);
                        }
                        _ => break,
                    }
                }
                records
            }
        };
        let is_sound = |(id, record): &(u64, &Record)| {
            record.id.0 == *id && record.checksum == crc32fast::hash(&record.data)
        };
        records.truncate(ids.zip(&records).take_while(is_sound).count());
        Ok(records)
    }
}
