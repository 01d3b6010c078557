//! Reading one of the newest records, chosen at random.

use std::time::Duration;

use galop::{TransactionId, block_on};
use galop_compare::Result;
use galop_compare::contender::{Contender, on_threads, take_turns};
use galop_compare::report::Table;
use galop_compare::stats::Spread;

use crate::galop_log::Galop;
use crate::peers::WriteAhead;
use crate::{RECORD_BYTES, Setup};

const RECORDS: usize = 30_000;
const NEWEST: usize = 10_000;

fn check(size_bytes: usize) -> Result<()> {
    if size_bytes == RECORD_BYTES { Ok(()) } else { Err("a read gave the wrong record".into()) }
}

pub fn run(setup: &Setup) -> Result<Table> {
    let pick = || fastrand::usize(RECORDS - NEWEST..RECORDS);
    let (peer, mut places) = (WriteAhead::open(&setup.directory.join("writeahead"))?, Vec::new());
    while places.len() < RECORDS {
        places.extend(block_on(peer.log.write_batch(vec![peer.record.clone(); 100]))?);
    }
    let read = || {
        let place = places[pick()];
        check(peer.log.read(place.file_id, place.file_offset)?.len())
    };
    let mut contenders = vec![Contender::new("writeahead", move |turn| on_threads([read].into_iter(), turn))];
    // Small batches leave their records in the page cache, and large ones bypass it.
    for batch in [100, 10_000] {
        let galop = Galop::open(&setup.directory.join(batch.to_string()), 1)?;
        for _ in 0..RECORDS / batch {
            block_on(galop.log.append_batch(std::iter::repeat_n(galop.record.clone(), batch)))?;
        }
        contenders.push(Contender::new(format!("galop, appended {batch} at a time"), move |turn| {
            let read = || {
                check(block_on(galop.log.read(TransactionId(pick() as u64)))?.map_or(0, |it| it.data.len()))
            };
            on_threads([read].into_iter(), turn)
        }));
    }
    take_turns(&mut contenders, Duration::from_millis(40), setup.duration / 10)?;
    let mut table = Table::default();
    for contender in &contenders {
        let cells = [
            ("median µs", Spread::of(&contender.quantiles(0.5, 1))),
            ("/ writeahead", contender.quantile_ratio(&contenders[0], 0.5, 1)),
        ];
        table.add(&contender.name, cells);
    }
    Ok(table)
}
