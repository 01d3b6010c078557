//! The sorted table against a sorted map.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use galop::record_store::{Entries, TableOptions, Value, ValueType};
use galop::{Error, block_on};

use crate::common::{files, scratch};

fn some_value(rng: &mut Rng, value_type: ValueType) -> Value {
    match value_type {
        ValueType::Bytes => {
            Vec::from_iter((0..rng.usize(..5)).map(|_| [0, 1, 0x7F, 0x80, 0xFF][rng.usize(..5)])).into()
        }
        ValueType::String => {
            String::from_iter((0..rng.usize(..5)).map(|_| ['\0', 'a', 'é', '～', '😀'][rng.usize(..5)]))
                .into()
        }
        ValueType::Long => (rng.i64(-400..400) << 50).into(),
        _ => rng.i32(-400..400).into(),
    }
}

fn collect(mut entries: Entries) -> Vec<(Value, Value)> {
    std::iter::from_fn(|| block_on(entries.next())).map(Result::unwrap).collect()
}

#[test]
fn lookups_and_ranges_agree_with_a_sorted_map() {
    let (directory, types) =
        (scratch(), [ValueType::Bytes, ValueType::String, ValueType::Long, ValueType::Integer]);
    for seed in 0..32 {
        let (rng, key_type, value_type) =
            (&mut Rng::with_seed(seed as u64), types[seed % 4], types[seed / 4 % 4]);
        let count = if seed < 16 { 400 } else { seed - 16 };
        let model =
            BTreeMap::from_iter((0..count).map(|_| (some_value(rng, key_type), some_value(rng, value_type))));
        let options = TableOptions::new(key_type, value_type)
            .page_bytes(512)
            .node_entries(rng.u32(1..8))
            .cache_bytes(8192);
        let path = directory.path().join(seed.to_string());
        let mut builder = block_on(options.create(&path)).unwrap();
        model.iter().for_each(|(key, value)| block_on(builder.push(key.clone(), value.clone())).unwrap());
        block_on(builder.finish()).unwrap();

        let table = block_on(options.open(&path)).unwrap();
        assert_eq!(table.len(), model.len() as u64);
        let within = |range: (Bound<Value>, Bound<Value>)| {
            Vec::from_iter(model.clone().into_iter().filter(|(key, _)| range.contains(key)))
        };
        for _ in 0..40 {
            let key = some_value(rng, key_type);
            assert_eq!(block_on(table.get(key.clone())).unwrap().as_ref(), model.get(&key));
            let owned = |(key, value): (&Value, &Value)| (key.clone(), value.clone());
            assert_eq!(
                block_on(table.floor(key.clone())).unwrap(),
                model.range(..=&key).next_back().map(owned)
            );
            assert_eq!(block_on(table.ceiling(key.clone())).unwrap(), model.range(&key..).next().map(owned));

            let [start, end] = [key, some_value(rng, key_type)].map(|key| {
                [Bound::Included(key.clone()), Bound::Excluded(key), Bound::Unbounded][rng.usize(..3)].clone()
            });
            let mut expected = within((start.clone(), end.clone()));
            assert_eq!(collect(table.range((start.clone(), end.clone()))), expected);
            expected.reverse();
            assert_eq!(collect(table.range_rev((start, end))), expected);
        }
    }
}

#[test]
fn a_table_that_is_refused_or_dropped_leaves_no_file() {
    let directory = scratch();
    let (path, options) =
        (directory.path().join("t"), TableOptions::new(ValueType::Long, ValueType::String).page_bytes(1024));
    let bad: [(Value, String, &str); 4] = [
        (499i64.into(), "x".into(), "is the same as"),
        (7i64.into(), "x".into(), "sorts before"),
        (500.into(), "x".into(), "of type long, not integer"),
        (500i64.into(), "x".repeat(1024), "over the limit"),
    ];
    let started = || {
        let mut builder = block_on(options.create(&path)).unwrap();
        (0..500i64).for_each(|key| block_on(builder.push(key, "fine")).unwrap());
        builder
    };
    for (key, value, cause) in bad {
        let mut builder = started();
        assert!(block_on(builder.push(key, value)).unwrap_err().to_string().contains(cause));
        assert!(files(directory.path()).is_empty());
        assert!(block_on(builder.finish()).unwrap_err().to_string().contains(cause));
    }
    let builder = started();
    assert!(matches!(block_on(options.create(&path)), Err(Error::Locked { .. })));
    drop(builder);
    assert!(files(directory.path()).is_empty());

    block_on(started().finish()).unwrap();
    assert!(block_on(options.create(&path)).unwrap_err().to_string().contains("already exists"));
    assert_eq!(files(directory.path()).len(), 1);
    assert!(matches!(
        block_on(block_on(options.open(&path)).unwrap().get("text")),
        Err(Error::InvalidInput { .. })
    ));
    let wrong = block_on(TableOptions::new(ValueType::Integer, ValueType::String).open(&path)).unwrap_err();
    assert!(wrong.to_string().contains("read with integer keys"));
}
