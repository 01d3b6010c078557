//! Each kind of storage, as far as the operator in `mistakes.rs` uses it.

use std::path::{Path, PathBuf};

use galop::{Bytes, Result, TableId, TransactionId, block_log, block_on, log, record_store, table_log};

/// A record's id, sequence or recid, with its data.
pub type Keyed = (u64, Bytes);

pub trait Kind {
    /// Whether a file can be told from the file of the same name in another store.
    const HAS_KEY: bool = false;

    /// Opens the store, appends `records`, calls `when_acknowledged` and closes it. Returns their keys.
    fn append(directory: &Path, records: &[Bytes], when_acknowledged: impl FnOnce()) -> Result<Vec<u64>>;
    /// Every record that is served.
    fn read(directory: &Path) -> Vec<Keyed>;
    fn is_sound(directory: &Path) -> bool;
    fn repair(directory: &Path, backup: Option<&Path>) -> Result<()>;
    /// Whether this file holds records, as opposed to what is known about them.
    fn has_records(name: &str) -> bool;

    /// Whether the format has no way to show that this file's bytes have changed.
    fn lacks_checksums(_name: &str) -> bool {
        false
    }

    fn back_up(_directory: &Path, _backup: &Path, _may_set_aside: bool) -> Result<()> {
        Ok(())
    }

    /// Removes records on purpose, those before `key` or those from it on. Returns whether it did.
    fn remove(_directory: &Path, _key: u64, _is_from_start: bool) -> bool {
        false
    }
}

pub struct Partitions;

impl Partitions {
    fn open(directory: &Path) -> Result<log::Store> {
        block_on(log::Options::new().segment_bytes(3000).open(directory))
    }
}

impl Kind for Partitions {
    const HAS_KEY: bool = true;

    fn append(directory: &Path, records: &[Bytes], when_acknowledged: impl FnOnce()) -> Result<Vec<u64>> {
        let store = Self::open(directory)?;
        let ids = block_on(store.partition(0)?.append_batch(records.iter().cloned()))?;
        when_acknowledged();
        block_on(store.close()).map(|()| (ids.start.0..ids.end.0).collect())
    }

    fn read(directory: &Path) -> Vec<Keyed> {
        let records = log::Inspector::open(directory).and_then(|store| store.records(0, None));
        records.into_iter().flatten().flatten().map(|record| (record.id.0, record.data)).collect()
    }

    fn is_sound(directory: &Path) -> bool {
        log::Inspector::open(directory)
            .and_then(|store| store.verify(drop))
            .is_ok_and(|it| it.problems.is_empty())
    }

    fn repair(directory: &Path, backup: Option<&Path>) -> Result<()> {
        backup.into_iter().fold(log::Repair::new(directory), log::Repair::backup).apply().map(drop)
    }

    fn has_records(name: &str) -> bool {
        name.ends_with(".seg") || name.ends_with(".journal")
    }

    fn back_up(directory: &Path, backup: &Path, may_set_aside: bool) -> Result<()> {
        log::Backup::new(directory, backup).set_aside(may_set_aside).run().map(drop)
    }

    fn remove(directory: &Path, key: u64, is_from_start: bool) -> bool {
        let (log, id) = (Self::open(directory).unwrap().partition(0).unwrap(), TransactionId(key));
        if is_from_start { block_on(log.purge_before(id)) } else { block_on(log.truncate(id)) }.is_ok()
    }
}

pub struct Tables;

impl Kind for Tables {
    fn append(directory: &Path, records: &[Bytes], when_acknowledged: impl FnOnce()) -> Result<Vec<u64>> {
        let store = block_on(table_log::Options::new().segment_bytes(8192).open(directory))?;
        let region = store.region(0)?;
        let append =
            |record: &Bytes| block_on(region.append(TableId(record.len() as u64 % 3), record.clone()));
        let keys = records.iter().map(|record| append(record).map(|it| it.0)).collect::<Result<_>>()?;
        when_acknowledged();
        block_on(store.close()).map(|()| keys)
    }

    fn read(directory: &Path) -> Vec<Keyed> {
        let records = table_log::Inspector::open(directory).and_then(|store| store.records(0, None));
        records.into_iter().flatten().flatten().map(|record| (record.sequence.0, record.data)).collect()
    }

    fn is_sound(directory: &Path) -> bool {
        table_log::Inspector::open(directory)
            .and_then(|it| it.verify(drop))
            .is_ok_and(|it| it.problems.is_empty())
    }

    fn repair(directory: &Path, _: Option<&Path>) -> Result<()> {
        table_log::Repair::new(directory).apply().map(drop)
    }

    fn has_records(name: &str) -> bool {
        name.starts_with("seg_")
    }
}

pub struct Blocks;

/// A plain record has no id, so the number that it starts with stands for one.
fn leading_number(data: &[u8]) -> u64 {
    data.get(..8).and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok()).unwrap_or(u64::MAX)
}

impl Kind for Blocks {
    fn append(directory: &Path, records: &[Bytes], when_acknowledged: impl FnOnce()) -> Result<Vec<u64>> {
        let store = block_on(block_log::Options::new().log_bytes(3000).open(directory))?;
        block_on(store.append_batch(records.iter().cloned()))?;
        when_acknowledged();
        block_on(store.close()).map(|()| records.iter().map(|record| leading_number(record)).collect())
    }

    fn read(directory: &Path) -> Vec<Keyed> {
        let records = block_log::Inspector::open(directory).and_then(|logs| logs.records(None));
        records
            .into_iter()
            .flatten()
            .flatten()
            .map(|record| (leading_number(&record.data), record.data))
            .collect()
    }

    fn is_sound(directory: &Path) -> bool {
        block_log::Inspector::open(directory)
            .and_then(|it| it.verify(drop))
            .is_ok_and(|it| it.problems.is_empty())
    }

    fn repair(directory: &Path, _: Option<&Path>) -> Result<()> {
        block_log::Repair::new(directory).apply().map(drop)
    }

    fn has_records(name: &str) -> bool {
        name.ends_with(".log")
    }
}

pub struct Records;

fn main_file(directory: &Path) -> PathBuf {
    directory.join("state.db")
}

impl Kind for Records {
    fn append(directory: &Path, records: &[Bytes], when_acknowledged: impl FnOnce()) -> Result<Vec<u64>> {
        block_on(async {
            // A store is one file, so nothing is left to say that there was one if that is deleted.
            let store =
                record_store::Options::new().create(!directory.exists()).open(main_file(directory)).await?;
            let mut keys = Vec::new();
            for record in records {
                let mut transaction = store.begin().await?;
                keys.push(transaction.put(record.clone()).await?.0);
                transaction.commit().await?;
            }
            when_acknowledged();
            store.close().await.map(|()| keys)
        })
    }

    fn read(directory: &Path) -> Vec<Keyed> {
        let records = record_store::Inspector::open(main_file(directory)).and_then(|file| file.records());
        let with_data = |(recid, record): (galop::Recid, _)| match record {
            record_store::Record::Data(data) => Some((recid.0, data)),
            _ => None,
        };
        records.into_iter().flatten().flatten().filter_map(with_data).collect()
    }

    fn is_sound(directory: &Path) -> bool {
        let report = record_store::Inspector::open(main_file(directory)).and_then(|file| file.verify(drop));
        report.is_ok_and(|report| report.problems.is_empty())
    }

    fn repair(directory: &Path, _: Option<&Path>) -> Result<()> {
        let (path, salvaged) = (main_file(directory), directory.join("salvaged"));
        record_store::Repair::new(&path).output(&salvaged).apply()?;
        std::fs::rename(salvaged, path).unwrap();
        Ok(())
    }

    fn has_records(name: &str) -> bool {
        name == "state.db" || name.ends_with("-wal")
    }

    fn lacks_checksums(name: &str) -> bool {
        name == "state.db"
    }
}
