//! Times, retention, atomic batches, more partitions and convenient ids, on the real disk.

use std::time::{Duration, Instant, SystemTime};

use galop::log::{Inspector, Options, Retention, Store};
use galop::{Error, TransactionId, block_on};

use crate::common::scratch;

#[test]
fn a_time_finds_its_records_in_the_open_store_and_in_the_files() {
    let directory = scratch();
    let store = block_on(Store::open(directory.path())).unwrap();
    let log = store.partition(0).unwrap();
    block_on(log.append("early")).unwrap();
    std::thread::sleep(Duration::from_millis(1100));
    let between = SystemTime::now() - Duration::from_millis(20);
    let late = block_on(log.append("late")).unwrap();
    assert_eq!(block_on(log.first_id_since(between)).unwrap(), late);
    let time = block_on(log.time_of(late)).unwrap().unwrap();
    assert!((between..=SystemTime::now()).contains(&time));
    block_on(store.close()).unwrap();

    let files = Inspector::open(directory.path()).unwrap();
    assert_eq!(files.first_id_since(0, between).unwrap(), late);
    assert_eq!(files.first_id_since(0, time + Duration::from_secs(1)).unwrap(), late + 1);
    let mut records = files.records(0, Some(late)).unwrap();
    records.next().unwrap().unwrap();
    assert_eq!(records.time().unwrap(), Some(time));
}

#[test]
fn an_idle_writer_purges_by_age() {
    let (directory, age) = (scratch(), Duration::from_millis(300));
    block_on(async { Options::new().keep_age(age).open(directory.path()).await?.close().await }).unwrap();
    let store = block_on(Store::open(directory.path())).unwrap();
    assert_eq!(store.retention(), Retention::new().keep_age(age));
    let started = Instant::now();
    block_on(store.partition(0).unwrap().append("soon gone")).unwrap();
    while Inspector::open(directory.path()).unwrap().summary(0).unwrap().first_id.0 == 0 {
        assert!(started.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(started.elapsed() >= age);
}

#[test]
fn a_store_grows_beside_its_writers_and_stays_locked() {
    let directory = scratch();
    let store = block_on(Store::open(directory.path())).unwrap();
    let session = store.partition(0).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| (0..300).for_each(|id| assert_eq!(block_on(session.append("old")).unwrap().0, id)));
        scope.spawn(|| {
            (0..40).for_each(|round| {
                block_on(store.partition(1).map_or(session.clone(), |it| it).set_readable(round % 2 == 1))
                    .unwrap()
            })
        });
        for count in 2..=12 {
            block_on(store.grow_to(count)).unwrap();
            block_on(store.partition(count - 1).unwrap().append_atomic(["a", "b"])).unwrap();
        }
    });
    assert!(matches!(block_on(Store::open(directory.path())), Err(Error::Locked { .. })));
    assert!(matches!(block_on(store.grow_to(3)), Err(Error::InvalidInput { .. })));
    block_on(session.append("after the check of the directory")).unwrap();
    block_on(store.close()).unwrap();
    let report = Inspector::open(directory.path()).unwrap().verify(|_| ()).unwrap();
    assert_eq!((report.records, report.problems.len()), (301 + 22, 0));
}

#[test]
fn ids_work_as_numbers_and_older_spellings_still_compile() {
    let directory = scratch();
    let log = block_on(Store::open(directory.path())).unwrap().partition(0).unwrap();
    let last = block_on(log.append_batch(["a", "b", "c"])).unwrap().end - 1;
    assert_eq!((u64::from(last), last - TransactionId(1), last - 100), (2, 1, TransactionId(0)));
    assert_eq!("7".parse(), Ok(last + 5));
    for mut follower in
        [log.follow_from(0), log.follow(last - 2), log.follow(0.into()), log.follow(Default::default())]
    {
        assert_eq!(block_on(follower.next()).unwrap().unwrap().data, "a");
    }
}
