//! Creation, compaction, the rolling file and the table, stopped at every step.

use std::path::Path;

use super::*;
use crate::disk::sim::{Crash, Operation};
use crate::record_store::{RollingFile, TableOptions, ValueType};
use crate::runtime::Engine;

const MARKER: &str = "/data/store.db.$c";

/// Kills `work` at each step in turn, with each kind of crash, until it gets through. `check` is told
/// whether it had.
fn at_every_step(
    prepare: impl Fn(&SimDisk),
    work: impl AsyncFn(&SimDisk, u64, Engine) -> Result<()>,
    check: impl Fn(&SimDisk, bool),
) {
    for steps in 0.. {
        let mut is_through = false;
        for (seed, crash) in
            [Crash::Process, Crash::Power, Crash::Power, Crash::Power].into_iter().enumerate()
        {
            let sim = SimDisk::any(4 * steps + seed as u64);
            prepare(&sim);
            let is_done = simulate(&sim, async |engine| work(&sim, steps, engine).await).is_ok();
            assert!(is_done || sim.is_dead());
            is_through = !sim.is_dead();
            sim.restart(crash);
            check(&sim, is_done);
        }
        if is_through {
            return assert!(steps > 5);
        }
    }
}

#[test]
fn simulation_of_creation_recovers_at_every_step_and_the_marker_guards_it() {
    let saw_marker = std::cell::Cell::new(false);
    let create = async |sim: &SimDisk, steps, engine| {
        sim.die_after(steps);
        Options::new().engine(engine).open(PATH).await.map(drop)
    };
    at_every_step(
        |_| (),
        create,
        |sim, is_done| {
            let files = sim.files();
            saw_marker.set(saw_marker.get() || files.contains_key(Path::new(MARKER)));
            assert!(!is_done || files.keys().eq([Path::new(PATH)]));
            live(sim, &Options::new(), async |store| assert_eq!(store.max_recid().await.unwrap(), None));
            assert!(problems(sim).is_empty() && sim.files().keys().eq([Path::new(PATH)]));
        },
    );
    assert!(saw_marker.get());
}

#[test]
fn a_marker_lets_a_half_written_file_be_finished_but_never_wipes_records() {
    let sim = SimDisk::new(0);
    sim.put(PATH, Some(&crate::format::mapdb::header::new_store()[..1000]));
    assert!(matches!(open_error(&sim), Error::Damaged(_)));
    sim.put(MARKER, Some(b""));
    live(&sim, &Options::new(), async |store| {
        put(&store, "tiny").await.unwrap();
        store.close().await.unwrap();
    });
    sim.put(MARKER, Some(b""));
    live(&sim, &Options::new(), async |store| assert_eq!(texts(&store).await, ["tiny"]));
}

#[test]
fn simulation_of_compaction_recovers_at_every_step() {
    let compact = async |sim: &SimDisk, steps, engine| {
        let store = Options::new().engine(engine).open(PATH).await?;
        let mut transaction = store.begin().await?;
        let doomed = transaction.put("this makes a gap").await?;
        transaction.put("this moves into it").await?;
        transaction.delete(doomed).await?;
        transaction.commit().await?;
        sim.die_after(steps);
        store.compact().await?;
        put(&store, "then this comes").await.map(drop)
    };
    at_every_step(
        |_| (),
        compact,
        |sim, is_done| {
            assert_eq!(problems(sim), [""; 0]);
            let found = live(sim, &Options::new(), async |store| texts(&store).await);
            assert!(
                found == ["then this comes", "this moves into it"]
                    || (!is_done && found == ["this moves into it"])
            );
        },
    );
}

async fn roll(file: &RollingFile, text: &str) -> Result<()> {
    let mut transaction = file.begin().await?;
    transaction.put(text.repeat(700));
    transaction.commit().await
}

#[test]
fn simulation_of_the_rolling_file_recovers_at_every_step() {
    let acknowledged = std::cell::Cell::new(0);
    let commit = async |sim: &SimDisk, steps, engine| {
        acknowledged.set(0);
        sim.die_after(steps);
        let file = Options::new().engine(engine).open_rolling(PATH).await?;
        for text in ["a", "b", "c"] {
            roll(&file, text).await?;
            acknowledged.set(acknowledged.get() + 1);
        }
        Ok(())
    };
    at_every_step(
        |_| (),
        commit,
        |sim, _| {
            let read = || {
                simulate(sim, async |engine| {
                    let file = Options::new().engine(engine).open_rolling(PATH).await.unwrap();
                    Vec::from_iter(
                        file.recids().unwrap().into_iter().map(|recid| file.get(recid).unwrap().unwrap()),
                    )
                })
            };
            let found = read();
            assert!((acknowledged.get()..=acknowledged.get() + 1).contains(&found.len()));
            assert!(found.iter().zip(["a", "b", "c"]).all(|(found, text)| *found == text.repeat(700)));
            sim.restart(Crash::Power);
            assert_eq!(read(), found, "what was served is gone");
        },
    );
}

#[test]
fn a_rolling_file_outlasts_a_full_disk_but_stops_after_a_failed_sync() {
    let sim = SimDisk::new(0);
    simulate(&sim, async |engine| {
        let file = Options::new().engine(engine).open_rolling(PATH).await.unwrap();
        sim.set_free_bytes(Some(0));
        assert!(matches!(roll(&file, "a").await, Err(Error::DiskFull { .. })));
        sim.set_free_bytes(None);
        roll(&file, "b").await.unwrap();
        sim.fail(Operation::Sync, 0, libc::EIO);
        assert!(matches!(roll(&file, "c").await, Err(Error::Io { .. })));
        assert!(matches!(roll(&file, "d").await, Err(Error::Stopped { .. })));
        assert_eq!((file.generation(), file.recids().unwrap()), (Some(0), vec![Recid(1)]));
    });
    sim.restart(Crash::Power);
    sim.put(PATH, Some(b""));
    simulate(&sim, async |engine| {
        let file = Options::new().engine(engine).open_rolling(PATH).await.unwrap();
        assert_eq!(file.get(Recid(1)).unwrap().unwrap(), "b".repeat(700));
    });
}

#[test]
fn simulation_of_building_a_table_leaves_it_whole_or_absent() {
    let options =
        |engine| TableOptions::new(ValueType::Long, ValueType::Long).page_bytes(1024).engine(engine);
    let build = async |sim: &SimDisk, steps, engine| {
        sim.die_after(steps);
        let mut builder = options(engine).create(PATH).await?;
        for key in 0..100i64 {
            builder.push(key, -key).await?;
        }
        builder.finish().await
    };
    at_every_step(
        |sim| sim.put("/data/other", Some(b"")),
        build,
        |sim, is_done| {
            simulate(sim, async |engine| match options(engine).open(PATH).await {
                Ok(table) => {
                    for key in 0..100i64 {
                        assert_eq!(table.get(key).await.unwrap(), Some((-key).into()));
                    }
                }
                Err(error) => assert!(!is_done && matches!(error, Error::NotFound { .. }), "{error}"),
            });
        },
    );
}

#[test]
fn creation_and_compaction_leave_other_peoples_files_alone() {
    let (sim, theirs) = (SimDisk::new(0), ["/data/store.db.tmp", "/data/table.db"]);
    sim.put(theirs[0], Some(b"theirs"));
    simulate(&sim, async |engine| {
        let store = Options::new().engine(engine.clone()).open(PATH).await.unwrap();
        store.compact().await.unwrap();

        let options = TableOptions::new(ValueType::Long, ValueType::Long).engine(engine);
        let builder = options.create(theirs[1]).await.unwrap();
        sim.put(theirs[1], Some(b"theirs"));
        assert!(builder.finish().await.unwrap_err().is_io(std::io::ErrorKind::AlreadyExists));
    });
    let files = sim.files();
    assert!(files.len() == 3 && theirs.iter().all(|path| files[Path::new(path)] == b"theirs"));
}
