//! The file commands on the partition log.

mod backup;
mod inspect;
mod repair;

use std::path::Path;

use futures_util::TryFutureExt;
use indicatif::HumanBytes;
use serde::Serialize;

pub(super) use self::backup::{BackupArgs, backup};
pub(super) use self::repair::SourceArgs;
use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, RepairArgs, VerifyArgs};
use super::failure::{Damage, Failure, Outcome, then_close};
use super::kind::Kind;
use super::lines::Lines;
use super::output::{Base64, counted, json_line, printing, progress, progress_beside_output};
use super::report::{note_torn_tail, print_data, print_verdict};
use crate::log::{CONTROL_FILE, Inspector, NewRecord, Options, SIDE_FILE};
use crate::{Error, PartitionId, TransactionId, block_on};

pub(super) struct PartitionLog;

#[derive(Serialize)]
struct Row<'a> {
    partition: u32,
    id: u64,
    request_id: String,
    header: i32,
    length: usize,
    checksum: u32,
    data: Base64<'a>,
}

impl Kind for PartitionLog {
    fn recognises(&self, path: &Path) -> bool {
        [CONTROL_FILE, SIDE_FILE].iter().any(|name| path.join(name).exists())
            || path
                .extension()
                .is_some_and(|extension| ["seg", "idx", "ctl"].iter().any(|ours| extension == *ours))
    }

    fn repair(&self, args: &RepairArgs) -> Outcome {
        repair::run(args)
    }

    fn append(&self, args: &AppendArgs) -> Outcome {
        let partition = args.partition.unwrap_or(0);
        let lines = Lines::open(args)?;
        let mut options = Options::new()
            .engine(args.engine.start()?)
            .create(partition < args.partitions.unwrap_or(1))
            .max_record_bytes(usize::try_from(args.max_record_size).unwrap_or(usize::MAX));
        if let Some(count) = args.partitions {
            options = options.partitions(count);
        }
        if let Some(size_bytes) = args.segment_size {
            options = options.segment_bytes(size_bytes);
        }
        let store = block_on(options.open(&args.directory)).map_err(|error| match error {
            Error::NotFound { .. } => Failure::Usage(format!(
                "a new store needs --partitions {} or more to have a partition {partition}",
                u64::from(partition) + 1
            )),
            error => error.into(),
        })?;
        let log = store.partition(partition)?;
        let mut next_id = block_on(log.last_id())?.map_or(0, |id| id.0 + 1);
        let (first_id, stored) = (next_id, log.clone());
        let stored_ids = || Ok(first_id..block_on(stored.status())?.next_id.0);
        let appended = lines.append(args.acks, &format!("partition {partition}"), stored_ids, move |batch| {
            // With their ids given, batches fail after one that failed instead of leaving a hole.
            let ids = next_id..next_id + batch.len() as u64;
            next_id = ids.end;
            let records =
                batch.into_iter().zip(ids).map(|(line, id)| NewRecord::new(line).id(TransactionId(id)));
            Ok(block_on(log.submit_batch(records))?.map_ok(|ids| ids.start.0..ids.end.0))
        });
        then_close(appended, block_on(store.close()))
    }

    fn read(&self, args: &ReadArgs) -> Outcome {
        let store = Inspector::open(&args.directory)?;
        let partition = args.partition.map(PartitionId).or(store.partitions().next()).unwrap_or_default();
        let records = store.records(partition, args.from.map(TransactionId))?;
        print_data(
            args,
            records,
            |records| records.next().map(|record| Ok(record?.data)),
            |records| records.wait(),
        )
    }

    fn dump(&self, args: &DumpArgs) -> Outcome {
        let store = Inspector::open(&args.path)?;
        let partitions =
            args.partition.map_or_else(|| store.partitions().collect(), |only| vec![PartitionId(only)]);
        let (mut damage, bar) = (Damage::default(), progress_beside_output(None));
        let printed = printing(|out| {
            for partition in partitions {
                for record in store.records(partition, None)? {
                    let Some(record) = damage.pass(record)? else { continue };
                    let row = Row {
                        partition: partition.0,
                        id: record.id.0,
                        request_id: record.request_id.to_string(),
                        header: record.header,
                        length: record.data.len(),
                        checksum: record.checksum,
                        data: Base64(&record.data),
                    };
                    json_line(out, &row)?;
                    bar.inc(record.data.len() as u64);
                }
            }
            Ok(())
        });
        damage.finish(printed)
    }

    fn inspect(&self, args: &InspectArgs) -> Outcome {
        inspect::run(args)
    }

    fn verify(&self, args: &VerifyArgs) -> Outcome {
        let store = Inspector::open(&args.path)?;
        let bar = progress(Some(store.size_bytes()?));
        let report = store.verify(|size_bytes| bar.inc(size_bytes))?;
        bar.finish_and_clear();
        for (path, bytes) in &report.torn_tails {
            note_torn_tail(path, bytes.start, bytes.end - bytes.start);
        }
        let (records, segments) =
            (counted(report.records, "sound record"), counted(report.segments, "segment"));
        let checked = format!("{records} ({}) in {segments}", HumanBytes(report.data_bytes));
        print_verdict(&args.path, &report.problems, checked)
    }
}
