//! The handles, from other threads and executors.

use std::os::unix::fs::{PermissionsExt, symlink};

use galop::record_store::{Options, Repair, RollingFile, Store, TableOptions, ValueType};
use galop::{Error, Recid, block_on};

use crate::common::scratch;

#[tokio::test(flavor = "multi_thread")]
async fn transactions_from_many_tasks_take_turns() {
    let directory = scratch();
    let store = Store::open(directory.path().join("new/counter.db")).await.unwrap();
    let mut transaction = store.begin().await.unwrap();
    let counter = transaction.put("0").await.unwrap();
    transaction.commit().await.unwrap();

    let count = move |store: Store| async move {
        for _ in 0..50 {
            let mut transaction = store.begin().await?;
            let value: u32 =
                str::from_utf8(&transaction.get(counter).await?.unwrap()).unwrap().parse().unwrap();
            transaction.update(counter, (value + 1).to_string()).await?;
            let temporary = transaction.put([0; 100]).await?;
            transaction.delete(temporary).await?;
            transaction.commit().await?;
        }
        store.compact().await.map(drop)
    };
    let (tasks, on_core) = ([(); 4].map(|()| tokio::spawn(count(store.clone()))), store.spawn(count));
    for task in tasks {
        task.await.unwrap().unwrap();
    }
    on_core.await.unwrap();
    assert_eq!(store.get(counter).await.unwrap().unwrap(), "250");

    let mut late = store.begin().await.unwrap();
    late.update(counter, "late").await.unwrap();
    store.close().await.unwrap();
    assert!(matches!(late.commit().await, Err(Error::Closed)));
}

#[tokio::test(flavor = "multi_thread")]
async fn rolling_files_and_tables_work_in_tasks_that_move_between_threads() {
    let task = async {
        let directory = scratch();
        let file = RollingFile::open(directory.path().join("rolling")).await?;
        let mut transaction = file.begin().await?;
        let [first, second] = ["first", "second"].map(|text| transaction.put(text));
        transaction.delete(first)?;
        assert_eq!(transaction.preallocate(), first);
        transaction.update(second, "")?;
        transaction.commit().await?;
        file.begin().await?.delete(second)?;
        assert_eq!([file.get(first)?, file.get(second)?], [None, Some("".into())]);
        assert!(matches!(file.get(Recid(3)), Err(Error::NoSuchRecord { .. })));
        file.close().await?;
        assert!(matches!(file.recids(), Err(Error::Closed)));
        let direct = Options::new().direct_mode(true);
        assert!(direct.open_rolling(file.path()).await.is_err());

        let (options, path) =
            (TableOptions::new(ValueType::String, ValueType::Long), directory.path().join("table"));
        let mut builder = options.create(&path).await?;
        builder.push("key", 1i64).await?;
        builder.finish().await?;
        options.open(&path).await?.get("key").await
    };
    assert_eq!(tokio::spawn(task).await.unwrap().unwrap(), Some(1i64.into()));
}

#[test]
fn a_store_keeps_its_link_and_its_permissions() {
    let directory = scratch();
    let [real, link, log] =
        ["real.db", "link.db", "real.db.galop-wal"].map(|name| directory.path().join(name));
    drop(block_on(Store::open(&real)).unwrap());
    std::fs::set_permissions(&real, PermissionsExt::from_mode(0o600)).unwrap();
    symlink(&real, &link).unwrap();
    let store = block_on(Store::open(&link)).unwrap();
    block_on(store.compact()).unwrap();
    let mut transaction = block_on(store.begin()).unwrap();
    block_on(transaction.put("a secret")).unwrap();
    block_on(transaction.commit()).unwrap();
    assert!(link.is_symlink() && matches!(block_on(Store::open(&real)), Err(Error::Locked { .. })));
    assert_eq!([real, log].map(|path| path.metadata().unwrap().permissions().mode() & 0o777), [0o600; 2]);
}

#[test]
fn salvage_without_a_whole_log_warns_of_mixed_records() {
    let directory = scratch();
    let [path, copy] = ["store.db", "copy.db"].map(|name| directory.path().join(name));
    let store = block_on(Store::open(&path)).unwrap();
    let mut transaction = block_on(store.begin()).unwrap();
    block_on(transaction.put("only in the log")).unwrap();
    block_on(transaction.commit()).unwrap();
    std::fs::copy(&path, &copy).unwrap();
    let notes = |path| Repair::new(path).plan().unwrap().notes.len();
    assert_eq!([path, copy].map(notes), [0, 1]);
}
