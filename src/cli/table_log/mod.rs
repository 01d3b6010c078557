//! The file commands on the table log.

mod inspect;

use std::path::Path;

use bytes::Bytes;
use clap::Args;
use indicatif::HumanBytes;
use serde::Serialize;

use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, RepairArgs, VerifyArgs};
use super::failure::{Damage, Outcome, then_close};
use super::kind::Kind;
use super::lines::Lines;
use super::output::{Base64, counted, json_line, printing, progress, progress_beside_output};
use super::report::{note_torn_tail, print_data, print_steps, print_verdict};
use crate::format::horaedb::record::OVERHEAD_BYTES;
use crate::table_log::{Inspector, Options, Record, Repair, Verification};
use crate::{Error, RegionId, Result, Sequence, TableId, block_on};

pub(super) struct TableLog;

#[derive(Args)]
pub(super) struct TableArgs {
    /// The region [default: 0 to append, the first to read, all to dump]
    #[arg(long, value_name = "N", help_heading = "Table log")]
    region: Option<u64>,
    /// The table [default: 0 to append, else all]
    #[arg(long, value_name = "N", help_heading = "Table log")]
    table: Option<u64>,
}

impl TableArgs {
    /// Damage may have been any table's.
    fn selects(&self, record: &Result<Record>) -> bool {
        record.as_ref().map_or(true, |record| self.table.is_none_or(|table| table == record.table.0))
    }
}

#[derive(Serialize)]
struct Row<'a> {
    region: u64,
    table: u64,
    sequence: u64,
    length: usize,
    data: Base64<'a>,
}

impl Kind for TableLog {
    fn recognises(&self, path: &Path) -> bool {
        matches!(Inspector::open(path), Ok(_) | Err(Error::Mismatch { .. } | Error::TooLarge { .. }))
    }

    fn append(&self, args: &AppendArgs) -> Outcome {
        let mut options = args.segment_size.into_iter().fold(Options::new(), Options::segment_bytes);
        options.stop_when_full = true;
        let limit_bytes = options.batch_limit_bytes();
        let lines = Lines::open(args)?.at_most(limit_bytes.saturating_sub(OVERHEAD_BYTES), "--segment-size");
        let store = block_on(options.engine(args.engine.start()?).open(&args.directory))?;
        let (region, table) =
            (store.region(args.table.region.unwrap_or(0))?, TableId(args.table.table.unwrap_or(0)));
        let target = format!("table {table} of region {}", region.id());
        let stored = region.clone();
        let next_sequence =
            || Result::Ok(block_on(stored.status())?.last_sequence.map_or(1, |last| last.0 + 1));
        let first = next_sequence()?;
        let appended = lines.append(
            args.acks,
            &target,
            || Ok(first..next_sequence()?),
            move |lines| {
                // A batch must fit a segment, so small segments take the lines one by one.
                let size_bytes: usize = lines.iter().map(|line| line.len() + OVERHEAD_BYTES).sum();
                let batches = lines.chunks(if size_bytes <= limit_bytes / 16 { lines.len() } else { 1 });
                let submit = |batch: &[Bytes]| block_on(region.submit_batch(table, batch.iter().cloned()));
                let all =
                    futures_util::future::try_join_all(batches.map(submit).collect::<Result<Vec<_>>>()?);
                Ok(async { all.await.map(|ranges| ranges[0].start.0..ranges[ranges.len() - 1].end.0) })
            },
        );
        then_close(appended, block_on(store.close()))
    }

    fn read(&self, args: &ReadArgs) -> Outcome {
        let store = Inspector::open(&args.directory)?;
        let region = args.table.region.map(RegionId).or(store.regions().next()).unwrap_or_default();
        print_data(
            args,
            store.records(region, args.from.map(Sequence))?,
            |records| records.find(|record| args.table.selects(record)).map(|record| Ok(record?.data)),
            |records| records.wait(),
        )
    }

    fn dump(&self, args: &DumpArgs) -> Outcome {
        let store = Inspector::open(&args.path)?;
        let regions = store.regions().filter(|region| args.table.region.is_none_or(|only| only == region.0));
        let (mut damage, bar) = (Damage::default(), progress_beside_output(None));
        let printed = printing(|out| {
            for region in regions {
                for record in store.records(region, None)?.filter(|record| args.table.selects(record)) {
                    let Some(Record { table, sequence, data }) = damage.pass(record)? else { continue };
                    let (region, table, sequence) = (region.0, table.0, sequence.0);
                    json_line(
                        out,
                        &Row { region, table, sequence, length: data.len(), data: Base64(&data) },
                    )?;
                    bar.inc(data.len() as u64);
                }
            }
            Ok(())
        });
        damage.finish(printed)
    }

    fn inspect(&self, args: &InspectArgs) -> Outcome {
        inspect::run(args, &survey(&args.path)?)
    }

    fn verify(&self, args: &VerifyArgs) -> Outcome {
        let Verification { regions, records, problems } = survey(&args.path)?;
        let segments = || regions.iter().flat_map(|region| &region.segments);
        for segment in segments().filter(|segment| !segment.torn_tail.is_empty()) {
            let torn = &segment.torn_tail;
            note_torn_tail(&segment.path, torn.start, torn.end - torn.start);
        }
        let live_bytes = regions.iter().flat_map(|region| &region.tables).map(|table| table.data_bytes).sum();
        let checked = format!(
            "{} ({} not deleted) in {} of {}",
            counted(records, "sound record"),
            HumanBytes(live_bytes),
            counted(segments().count() as u64, "segment"),
            counted(regions.len() as u64, "region"),
        );
        print_verdict(&args.path, &problems, checked)
    }

    fn repair(&self, args: &RepairArgs) -> Outcome {
        let bar = progress(None);
        let repair = Repair::new(&args.path).progress(|size_bytes| bar.inc(size_bytes));
        let steps = if args.apply { repair.apply()? } else { repair.plan()? };
        bar.finish_and_clear();
        print_steps(args, &steps)
    }
}

fn survey(path: &Path) -> Result<Verification> {
    let store = Inspector::open(path)?;
    let bar = progress(Some(store.size_bytes()?));
    store.verify(|size_bytes| bar.inc(size_bytes))
}
