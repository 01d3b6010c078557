//! Backups and repairs that meet a source or a copy which is not what it seems.

use super::losses::{COPY, back_up, change, copied_segments, ids, repair, restore, small};
use super::*;
use crate::Error;
use crate::disk::sim::Crash;
use crate::log::Repair;

fn remove_all_in(sim: &SimDisk, directory: impl AsRef<Path>) {
    sim.files().into_keys().filter(|path| path.starts_with(&directory)).for_each(|path| sim.put(path, None));
}

#[test]
fn a_node_that_started_afresh_with_the_same_key_erases_no_backup_but_a_deletion_does() {
    let sim = filled(&small(), 35);
    back_up(&sim, false).unwrap();
    let (copied, whole) = (copied_segments(&sim), sim.files());
    remove_all_in(&sim, DIRECTORY);
    live(&sim, &small().assigned(false), async |store, _| store.close().await.unwrap());
    assert!(matches!(back_up(&sim, false), Err(Error::Mismatch { .. })));
    assert!(copied_segments(&sim) == copied);

    whole.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
    change(&sim, async |log| log.unassign_and_delete().await.unwrap());
    assert_eq!(back_up(&sim, false).unwrap().records, 0);
}

#[test]
fn what_was_appended_to_a_backup_is_not_restored() {
    let sim = filled(&small(), 35);
    back_up(&sim, false).unwrap();
    simulate(&sim, async |engine| {
        let copy = small().engine(engine).open(COPY).await.unwrap();
        copy.partition(0).unwrap().append("only the copy's").await.unwrap();
        copy.close().await.unwrap();
    });
    assert!(restore(&sim).unwrap().is_empty());
    change(&sim, async |log| assert_eq!(log.append(payload(35)).await.unwrap().0, 35));
    [segment(30), index(30)].into_iter().for_each(|path| sim.put(path, None));
    assert!(matches!(restore(&sim), Err(Error::Mismatch { .. })));
    repair(&sim, Repair::new(DIRECTORY)).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..35));
}

#[test]
fn a_killed_writers_journal_continues_what_a_backup_restores() {
    let sim = filled(&options(), 3);
    back_up(&sim, false).unwrap();
    live(&sim, &options(), async |_, log| {
        for id in 3..8 {
            log.append(payload(id)).await.unwrap();
        }
    });
    sim.restart(Crash::Power);
    remove_all_in(&sim, file("0"));
    let plan = block_on(Repair::new(DIRECTORY).backup(COPY).run(&sim.disk(), false)).unwrap();
    assert!(plan[0].to_string().contains("replayed whole instead"), "{plan:?}");
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..8));
}

#[test]
fn a_repair_refuses_partitions_that_have_changed_places() {
    let sim = filled(&options().partitions(2), 5);
    let swapped = |path: &Path| {
        let other = if path.starts_with(file("0")) { "1" } else { "0" };
        file(other).join(path.file_name().unwrap())
    };
    for (path, bytes) in sim.files().iter().filter(|(path, _)| path.parent() != Some(DIRECTORY.as_ref())) {
        sim.put(swapped(path), Some(bytes));
    }
    let before = sim.files();
    let refusal = repair(&sim, Repair::new(DIRECTORY)).unwrap_err();
    assert!(refusal.to_string().contains("a segment of partition 1"), "{refusal}");
    assert!(sim.files() == before);
}

#[test]
fn two_files_of_another_store_do_not_outvote_a_segment() {
    let (sim, other) = (filled(&options(), 5), filled(&options().key(Uuid::max()), 5).files());
    [file("waltz-storage.ctl"), index(0)].iter().for_each(|path| sim.put(path, Some(&other[path])));
    ["galop.ctl", "galop.inventory"].into_iter().for_each(|name| sim.put(file(name), None));
    let before = sim.files();
    assert!(repair(&sim, Repair::new(DIRECTORY)).unwrap_err().to_string().contains("from two stores"));
    assert!(sim.files() == before);
}
