//! A record store, a rolling file and a sorted table.

use std::path::Path;

use galop::record_store::{Inspector, Record, RollingFile, Store, TableOptions, ValueType};
use galop::{Recid, Result, block_on};

use crate::each_release;

fn assert_holds(path: &Path, expected: &[(u64, Record)]) {
    let file = Inspector::open(path).unwrap();
    assert!(file.verify(drop).unwrap().problems.is_empty());
    let found =
        file.records().unwrap().map(|record| record.map(|(recid, record)| (recid.0, record)).unwrap());
    assert!(Vec::from_iter(found) == expected);
}

fn data(text: &str) -> Record {
    Record::Data(text.to_owned().into())
}

/// The last two commits of `crashed.db` are only in its log.
#[test]
fn the_stores_of_each_release_open_whole() -> Result<()> {
    for directory in each_release("record-store") {
        assert!(directory.path().join("crashed.db.galop-wal").exists());
        let expected = [
            (1, data("")),
            (2, data("tiny")),
            (3, data("an ordinary record, updated")),
            (4, data(&"chained ".repeat(20_000))),
            (5, Record::Deleted),
            (6, Record::Null),
            (7, Record::Preallocated),
        ];
        for path in ["closed.db", "crashed.db"].map(|name| directory.path().join(name)) {
            assert_holds(&path, &expected);
            let store = block_on(Store::open(&path))?;
            assert_eq!(block_on(store.get(Recid(3)))?.map(Record::Data).as_ref(), Some(&expected[2].1));
            assert_eq!(block_on(block_on(store.begin())?.put("the free recid"))?, Recid(5));
            block_on(store.close())?;
            assert_holds(&path, &expected);
        }
    }
    Ok(())
}

#[test]
fn the_rolling_file_of_each_release_opens_whole() -> Result<()> {
    for directory in each_release("record-store") {
        let file = block_on(RollingFile::open(directory.path().join("rolling.db")))?;
        assert_eq!((file.generation(), file.recids().unwrap()), (Some(1), vec![Recid(2), Recid(3)]));
        assert_holds(file.path(), &[(2, data("second")), (3, Record::Null)]);
    }
    Ok(())
}

#[test]
fn the_table_of_each_release_opens_whole() -> Result<()> {
    for directory in each_release("record-store") {
        let options = TableOptions::new(ValueType::Long, ValueType::String);
        let mut entries = block_on(options.open(directory.path().join("table.db")))?.range(..);
        let found = std::iter::from_fn(|| block_on(entries.next())).collect::<Result<Vec<_>>>()?;
        assert_eq!(
            found,
            Vec::from_iter((-100..100i64).map(|key| (key.into(), format!("número {key}").into())))
        );
    }
    Ok(())
}
