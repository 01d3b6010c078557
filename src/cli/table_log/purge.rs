//! `galop purge` on the table log.

use std::collections::BTreeMap;

use crate::cli::failure::{Failure, Outcome, then_close};
use crate::cli::removal::{PurgeArgs, Removal, print_nothing_to_remove};
use crate::table_log::{Inspector, Options, Store};
use crate::{RegionId, Sequence, TableId, block_on};

/// The records to delete from one table: all up to `last`.
struct Deletion {
    region: RegionId,
    table: TableId,
    last: Sequence,
    removal: Removal,
}

fn plan(args: &PurgeArgs) -> Outcome<Vec<Deletion>> {
    let store = Inspector::open(&args.directory)?;
    let region = match (args.table.region, store.regions().len()) {
        (None, count @ 2..) => {
            return Err(Failure::Usage(format!("the store has {count} regions, so --before needs --region")));
        }
        (given, _) => given.map(RegionId).or(store.regions().next()).unwrap_or_default(),
    };
    // Each table's first and last sequence, and its number of records.
    let mut tables = BTreeMap::new();
    for record in store.records(region, None)?.filter(|record| args.table.selects(record)) {
        let record = record?;
        if record.sequence.0 >= args.before.unwrap_or(0) {
            break;
        }
        let (_, last, count) = tables.entry(record.table).or_insert((record.sequence, record.sequence, 0));
        (*last, *count) = (record.sequence, *count + 1);
    }
    let deletion = |(table, (first, last, records))| {
        let (place, details) =
            (format!("table {table} of region {region}"), format!("sequences {first} to {last}"));
        Deletion { region, table, last, removal: Removal { place, records, details } }
    };
    Ok(tables.into_iter().map(deletion).collect())
}

fn apply(store: &Store, deletions: &[Deletion]) -> Outcome {
    for Deletion { region, table, last, removal } in deletions {
        block_on(store.region(*region)?.delete_up_to(*table, *last))?;
        removal.report();
    }
    Ok(())
}

pub(super) fn run(args: &PurgeArgs) -> Outcome {
    // Sequences are never given out again, so the plan stays true without the store's lock.
    let deletions = plan(args)?;
    if deletions.is_empty() {
        return print_nothing_to_remove();
    }
    if !args.consent.allows(deletions.iter().map(|deletion| &deletion.removal))? {
        return Ok(());
    }
    let store = block_on(Options::new().create(false).open(&args.directory))?;
    then_close(apply(&store, &deletions), block_on(store.close()))
}
