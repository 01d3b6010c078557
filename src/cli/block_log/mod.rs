//! The file commands on the block log.

mod args;
mod inspect;
mod row;

use std::path::Path;

use bytes::Bytes;
use futures_util::TryFutureExt;
use futures_util::future::{Either, try_join_all};
use indicatif::HumanBytes;

pub(super) use self::args::{CheckArgs, FormArgs, ReplayArgs};
use self::row::Row;
use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, RepairArgs, VerifyArgs};
use super::failure::{Failure, Outcome, then_close};
use super::kind::Kind;
use super::lines::Lines;
use super::output::{counted, json_line, message, printing, progress, progress_beside_output};
use super::report::{note_torn_tail, print_data, print_steps, print_verdict};
use crate::block_log::{Event, Inspector, Loss, Record, Records, Recovery, Repair, Verification, WriteBatch};
use crate::{Result, Sequence, block_on};

pub(super) struct BlockLog;

impl Kind for BlockLog {
    fn recognises(&self, path: &Path) -> bool {
        Inspector::open(path).is_ok_and(|logs| logs.is_certain())
    }

    fn append(&self, args: &AppendArgs) -> Outcome {
        let (lines, puts) = (Lines::open(args)?, args.block.puts);
        let store = block_on(args.block.options(args).engine(args.engine.start()?).open(&args.directory))?;
        // A plain record's id is its place in the live logs.
        let (opened, log) = (block_on(store.status())?, store.clone());
        let mut next_id = store.counted_records();
        let first_id = if puts { opened.next_sequence.map_or(0, |next| next.0) } else { next_id };
        let stored_ids = || {
            let status = block_on(store.status())?;
            if puts {
                return Ok(first_id..status.next_sequence.map_or(0, |next| next.0));
            }
            // Each open starts a new log, so the new records are those of the new logs.
            let mut count = 0;
            for log in Inspector::open(&args.directory)?.logs()? {
                if Some(log.number) > opened.end.map(|end| end.log) {
                    let is_stored = |record: &Result<Record>| {
                        record.as_ref().is_ok_and(|it| Some(it.position) < status.end)
                    };
                    count +=
                        Inspector::open(&log.path)?.batches(false).records(None)?.filter(is_stored).count()
                            as u64;
                }
            }
            Ok(first_id..first_id + count)
        };
        let appended = lines.append(args.acks, "the block log", stored_ids, move |lines| {
            if puts {
                let submit = |line| block_on(log.submit_write(&put(line)));
                let all = try_join_all(lines.into_iter().map(submit).collect::<Result<Vec<_>>>()?);
                return Ok(Either::Left(
                    all.map_ok(|ranges| ranges[0].start.0..ranges[ranges.len() - 1].end.0),
                ));
            }
            let ids = next_id..next_id + lines.len() as u64;
            next_id = ids.end;
            Ok(Either::Right(block_on(log.submit_batch(lines))?.map_ok(|_| ids)))
        });
        then_close(appended, block_on(store.close()))
    }

    fn read(&self, args: &ReadArgs) -> Outcome {
        let logs = args.block.open(&args.directory)?;
        let from = args.from.filter(|_| logs.holds_batches().unwrap_or(false)).map(Sequence);
        let mut to_skip = args.from.filter(|_| from.is_none()).unwrap_or(0);
        let mut is_wanted = move |record: &Result<Record>| {
            let is_skipped = record.is_ok() && to_skip > 0;
            to_skip -= u64::from(is_skipped);
            !is_skipped
        };
        let Some(recovery) = args.block.recovery() else {
            let next = |records: &mut Records| records.find(&mut is_wanted).map(|it| Ok(it?.data));
            return print_data(args, logs.records(from)?, next, |records| records.wait());
        };
        if args.follow || args.from.is_some() {
            return Err(Failure::Usage(
                "--recovery reads the logs once and whole: drop --from and --follow".into(),
            ));
        }
        print_data(args, replayed(&logs, recovery)?, |records| records.next().map(|it| Ok(it?.data)), |_| ())
    }

    fn dump(&self, args: &DumpArgs) -> Outcome {
        let logs = args.block.open(&args.path)?;
        let (holds_batches, bar) = (logs.holds_batches()?, progress_beside_output(None));
        printing(|out| {
            for record in replayed(&logs, args.block.recovery().unwrap_or_default())? {
                let record = record?;
                let batch = if holds_batches { Some(record.batch()?) } else { None };
                json_line(out, &Row::new(&logs, &record, batch.as_ref()))?;
                bar.inc(record.data.len() as u64);
            }
            Ok(())
        })
    }

    fn inspect(&self, args: &InspectArgs) -> Outcome {
        let logs = args.block.open(&args.path)?;
        inspect::run(args, &logs, &survey(&logs)?)
    }

    fn verify(&self, args: &VerifyArgs) -> Outcome {
        let report = survey(&args.block.open(&args.path)?)?;
        for dropped in report.dropped.iter().filter(|dropped| dropped.loss != Loss::Damage) {
            match dropped.loss {
                Loss::TornTail => note_torn_tail(&dropped.path, dropped.offset, dropped.size_bytes),
                _ => message(format_args!("note: {dropped}")),
            }
        }
        let checked = format!(
            "{} ({}) in {}, {} dropped",
            counted(report.records, "sound record"),
            HumanBytes(report.logs.iter().map(|log| log.data_bytes).sum()),
            counted(report.logs.len() as u64, "log"),
            counted(report.dropped.iter().map(|dropped| dropped.size_bytes).sum(), "byte"),
        );
        print_verdict(&args.path, &report.problems, checked)
    }

    fn repair(&self, args: &RepairArgs) -> Outcome {
        let bar = progress(None);
        let repair = Repair::new(&args.path).progress(|size_bytes| bar.inc(size_bytes));
        let repair = args.block.batches().into_iter().fold(repair, Repair::batches);
        let steps = if args.apply { repair.apply()? } else { repair.plan()? };
        bar.finish_and_clear();
        print_steps(args, &steps)
    }
}

/// The batch for a line of `--puts`.
fn put(line: Bytes) -> WriteBatch {
    let tab = memchr::memchr(b'\t', &line);
    WriteBatch::new()
        .put(line.slice(..tab.unwrap_or(line.len())), line.slice(tab.map_or(line.len(), |at| at + 1)..))
}

/// The records of a replay. What it drops is told on stderr.
fn replayed(logs: &Inspector, recovery: Recovery) -> Result<impl Iterator<Item = Result<Record>>> {
    Ok(logs.replay(recovery)?.filter_map(|event| match event {
        Ok(Event::Record(record)) => Some(Ok(record)),
        Ok(Event::Dropped(dropped)) => {
            let is_loss = matches!(dropped.loss, Loss::Damage | Loss::Abandoned);
            message(format_args!("{}: {dropped}", if is_loss { "warning" } else { "note" }));
            None
        }
        Err(error) => Some(Err(error)),
    }))
}

fn survey(logs: &Inspector) -> Result<Verification> {
    let bar = progress(Some(logs.size_bytes()?));
    logs.verify(|size_bytes| bar.inc(size_bytes))
}

/// A log's name as it is printed: from the directory in view.
fn file_name(logs: &Inspector, path: &Path) -> String {
    path.strip_prefix(logs.directory()).unwrap_or(path).to_string_lossy().into_owned()
}
