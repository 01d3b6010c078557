//! Handles work from any executor, from plain threads, and on the partition's own core.

use std::collections::BTreeSet;
use std::path::PathBuf;

use galop::log::{Inspector, Options, Partition, Reader, Store};
use galop::{Engine, EngineOptions, Error, Preference, block_on};

use crate::common::{scratch, with_denied};
use crate::{id, read_all, with_log};

const _: () = {
    const fn handle<T: Clone + Send + Sync + 'static>() {}
    const fn sendable<T: Send + Unpin + 'static>() {}
    handle::<(Store, Partition, Engine, Options, Error, Inspector)>();
    sendable::<(Reader, galop::Pending<()>, galop::Task<()>)>();
};

async fn round_trip(directory: PathBuf) {
    let store = Store::open(directory).await.unwrap();
    let log = store.partition(0).unwrap();
    log.append_batch(["a", "b"]).await.unwrap();
    for _ in 0..300 {
        log.append("c").await.unwrap();
    }
    assert_eq!(read_all(&log).await.len(), 302);
    store.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn under_tokio() {
    let directory = scratch();
    tokio::spawn(round_trip(directory.path().into())).await.unwrap();
}

#[tokio::test]
async fn blocking_within_a_tokio_task() {
    block_on(round_trip(scratch().path().into()));
}

#[test]
fn under_tokio_uring() {
    match tokio_uring::Runtime::new(&tokio_uring::builder()) {
        Ok(runtime) => runtime.block_on(round_trip(scratch().path().into())),
        Err(cause) => eprintln!("skipped: tokio-uring cannot start here: {cause}"),
    }
}

#[test]
fn from_many_threads() {
    with_log(Options::new(), async |_, log| {
        let write = |thread: u8| {
            (0..50).map(|count| block_on(log.append(&[thread, count])).unwrap()).collect::<Vec<_>>()
        };
        let ids = std::thread::scope(|scope| {
            [0, 1, 2, 3, 4, 5, 6, 7]
                .map(|thread| scope.spawn(move || write(thread)))
                .map(|thread| thread.join().unwrap())
        });
        let records = read_all(&log).await;
        assert_eq!(records.len(), 400);
        for (thread, ids) in ids.iter().enumerate() {
            assert!(
                ids.iter()
                    .enumerate()
                    .all(|(count, id)| records[id.0 as usize].data[..] == [thread as u8, count as u8])
            );
        }
    });
}

#[test]
fn partitions_spread_over_pinned_cores_that_run_callers_tasks() {
    let engine = EngineOptions::new().start().unwrap();
    with_log(Options::new().partitions(engine.cores() as u32).engine(engine.clone()), async |store, _| {
        let mut threads = BTreeSet::new();
        for log in store.partitions() {
            let task = log.spawn(async |log| {
                let not_send = std::rc::Rc::new("on the core");
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
                assert_eq!(log.append(*not_send).await.unwrap(), id(0));
                (
                    std::thread::current().name().unwrap().to_owned(),
                    rustix::thread::sched_getaffinity(None).unwrap().count(),
                )
            });
            let (thread, cpus) = task.await;
            assert!(cpus == 1 || !store.io_mode().pinned);
            threads.insert(thread);
        }
        assert_eq!(threads.len(), engine.cores());
    });
}

#[test]
fn blocking_on_a_core_panics_in_the_caller_and_the_core_goes_on() {
    with_log(Options::new(), async |_, log| {
        let task = log.spawn(async |log| block_on(log.append("would deadlock")).unwrap());
        assert!(std::thread::spawn(|| block_on(task)).join().is_err());
        log.append("still served").await.unwrap();
    });
}

#[test]
fn what_is_denied_is_done_without_unless_it_is_required() {
    for calls in [
        [libc::SYS_io_uring_setup],
        [libc::SYS_io_uring_enter],
        [libc::SYS_io_uring_register],
        [libc::SYS_sched_setaffinity],
    ] {
        with_denied(&calls, || {
            let is_pinning = calls == [libc::SYS_sched_setaffinity];
            with_log(Options::new().engine(EngineOptions::new().start().unwrap()), async |store, log| {
                assert!(if is_pinning { !store.io_mode().pinned } else { !store.io_mode().io_uring });
                log.append("as durable").await.unwrap();
                assert_eq!(read_all(&log).await.len(), 1);
            });
            let strict = if is_pinning {
                EngineOptions::new().pinning(Preference::Require)
            } else {
                EngineOptions::new().io_uring(Preference::Require)
            };
            assert!(matches!(strict.start(), Err(Error::Unsupported { .. })));
        });
    }
}
