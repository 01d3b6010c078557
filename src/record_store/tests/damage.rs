//! Telling a torn log from a damaged one, and pointers that lead in circles.

use super::*;
use crate::disk::sim::Crash;
use crate::format::mapdb::PAGE_BYTES;
use crate::format::mapdb::header::{index_link, stack_head};
use crate::format::mapdb::slot::{Chunk, Extent, Piece, Slot};
use crate::format::mapdb::words::Guard;

fn text(letter: char) -> String {
    letter.to_string().repeat(2000)
}

/// A store that crashed with three commits in its log, and where the middle of each one's data is.
fn crashed() -> (SimDisk, [usize; 3]) {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        for letter in ['a', 'b', 'c'] {
            put(&store, text(letter)).await.unwrap();
        }
    });
    sim.restart(Crash::Power);
    let log = sim.files().remove(std::path::Path::new(LOG)).unwrap();
    (
        sim,
        [b'a', b'b', b'c']
            .map(|letter| log.windows(100).position(|run| run == [letter; 100]).unwrap() + 1000),
    )
}

fn blank_sector(sim: &SimDisk, offset: usize) {
    sim.edit(LOG, |log| log[offset / 512 * 512..][..512].fill(0));
}

#[track_caller]
fn assert_refused(sim: &SimDisk, cause: &str) {
    let before = sim.files();
    let error = open_error(sim).to_string();
    assert!(error.contains(cause), "{error}");
    assert!(problems(sim).contains(&error) && sim.files() == before);
}

#[test]
fn a_last_transaction_with_a_hole_or_cut_short_is_torn_and_saved_aside() {
    for is_cut in [false, true] {
        let (sim, [.., last]) = crashed();
        if is_cut {
            sim.edit(LOG, |log| log.truncate(last))
        } else {
            blank_sector(&sim, last)
        }
        assert_eq!(problems(&sim), [""; 0]);
        live(&sim, &Options::new(), async |store| assert_eq!(texts(&store).await, ['a', 'b'].map(text)));
        assert!(sim.files().keys().any(|path| path.extension().unwrap() == "torn"));
    }
}

#[test]
fn a_transaction_that_is_all_there_but_wrong_is_damage() {
    for transaction in 0..3 {
        let (sim, places) = crashed();
        sim.edit(LOG, |log| log[places[transaction]] ^= 1);
        assert_refused(&sim, "its sum is wrong");
    }
}

#[test]
fn a_hole_before_a_later_commit_is_damage() {
    let (sim, [_, middle, _]) = crashed();
    blank_sector(&sim, middle);
    assert_refused(&sim, "a transaction in the log");
}

#[test]
fn a_log_that_is_missing_or_from_another_store_is_refused() {
    let ((sim, _), (other, _)) = (crashed(), crashed());
    sim.put(LOG, Some(&other.files()[std::path::Path::new(LOG)]));
    assert_refused(&sim, "belongs to another store");
    sim.put(LOG, None);
    assert_refused(&sim, "store.db.galop-wal, which is missing");
    other.put(PATH, None);
    assert!(open_error(&other).to_string().contains("this log has no store"));
}

/// A closed store whose record 1 is a chain of three pieces, with one free recid.
fn closed() -> SimDisk {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        let mut transaction = store.begin().await.unwrap();
        transaction.put(vec![1; 140_000]).await.unwrap();
        let recid = transaction.put("soon to be deleted").await.unwrap();
        transaction.delete(recid).await.unwrap();
        transaction.commit().await.unwrap();
        store.close().await.unwrap();
    });
    sim
}

fn word(sim: &SimDisk, offset: u64) -> u64 {
    u64::from_be_bytes(*sim.files()[std::path::Path::new(PATH)][offset as usize..].first_chunk().unwrap())
}

fn set_word(sim: &SimDisk, offset: u64, word: u64) {
    sim.edit(PATH, |bytes| bytes[offset as usize..][..8].copy_from_slice(&word.to_be_bytes()));
}

#[track_caller]
fn assert_found(sim: &SimDisk, cause: &str) {
    let problems = problems(sim);
    assert!(problems.iter().any(|problem| problem.contains(cause)), "{problems:?}");
}

const SLOT_1: u64 = 32_880;

fn first_piece(sim: &SimDisk) -> Piece {
    let Ok(Slot::Stored(piece)) = Slot::decode(word(sim, SLOT_1)) else { panic!("record 1 is stored") };
    piece
}

#[test]
fn a_chain_of_pieces_that_loops_is_damage() {
    let sim = closed();
    let piece = first_piece(&sim);
    set_word(&sim, piece.extent.offset, piece.encode_link());
    assert_found(&sim, "runs into itself");
    live(&sim, &Options::new(), async |store| {
        assert!(matches!(store.get(Recid(1)).await, Err(Error::Damaged(_))));
        assert!(matches!(store.compact().await, Err(Error::Damaged(_))));
        let mut transaction = store.begin().await.unwrap();
        assert!(matches!(transaction.delete(Recid(1)).await, Err(Error::Damaged(_))));
        assert!(matches!(transaction.commit().await, Err(Error::Damaged(_))));
        put(&store, "the rest of the store works").await.unwrap();
    });
}

#[test]
fn a_stack_or_an_index_that_loops_is_damage() {
    let sim = closed();
    let chunk = Extent::unpack(word(&sim, stack_head(0).offset)).offset;
    set_word(&sim, chunk, Chunk::encode_header(160, chunk));
    assert_found(&sim, "a chunk of a free stack: its bytes have another use");

    let sim = closed();
    set_word(&sim, 32, Guard::P3.seal(8 << 40));
    for page in [0, PAGE_BYTES] {
        set_word(&sim, index_link(page).offset, Guard::P16.seal(PAGE_BYTES));
    }
    assert_found(&sim, "does not lead to a later page");
}

#[test]
fn each_rule_of_the_consistency_check_can_fail() {
    let (piece, chunk) =
        (first_piece(&closed()), Extent::unpack(word(&closed(), stack_head(0).offset)).offset);
    let outside = Piece { extent: Extent { offset: 2 * PAGE_BYTES - 16, size_bytes: 32 }, is_linked: false };
    for (offset, word, cause) in [
        (SLOT_1, 0, "never written"),
        (SLOT_1, Slot::Stored(piece).encode() ^ 1 << 20, "guard bits"),
        (SLOT_1, Slot::Null.encode(), "neither used nor free"),
        (SLOT_1, Slot::Stored(outside).encode(), "outside the data pages"),
        (SLOT_1 + 8, Slot::Stored(piece).encode(), "another use"),
        (SLOT_1 + 8, Slot::Null.encode(), "without being deleted"),
        (SLOT_1 + 16, Slot::Null.encode(), "above the highest recid"),
        (chunk + 152, 0x81, "filled to another level"),
        (index_link(0).offset, Guard::P16.seal(PAGE_BYTES), "no slot of that page is in use"),
        (16, 1 << 32, "header checksum is stale"),
        (8, 2, "whole-file checksum is stale"),
    ] {
        let sim = closed();
        set_word(&sim, offset, word);
        assert_found(&sim, cause);
    }
    let sim = closed();
    sim.edit(PATH, |bytes| bytes.truncate(1_100_000));
    assert_refused(&sim, "the file ends here");
}

#[test]
fn the_log_of_a_main_file_that_was_replaced_is_kept() {
    let ((sim, _), path) = (crashed(), std::path::Path::new(PATH));
    let log = sim.files().remove(std::path::Path::new(LOG)).unwrap();
    sim.put(PATH, Some(&closed().files()[path]));
    live(&sim, &Options::new(), async |store| {
        assert_eq!(put(&store, "in a new log").await.unwrap(), Recid(2));
        store.close().await.unwrap();
    });
    assert!(sim.files()[std::path::Path::new("/data/store.db.galop-wal.0.orphan")] == log);
}

#[test]
fn a_main_file_that_is_cut_short_is_not_padded_by_recovery() {
    let sim = closed();
    live(&sim, &Options::new(), async |store| put(&store, "only in the log").await.unwrap());
    sim.restart(Crash::Power);
    sim.edit(PATH, |bytes| bytes.truncate(1_100_000));
    assert_refused(&sim, "the file ends here");
}

#[test]
fn a_blank_slot_is_damage_that_compaction_does_not_hide() {
    let sim = closed();
    set_word(&sim, SLOT_1, 0);
    let before = sim.files();
    live(&sim, &Options::new(), async |store| {
        assert!(matches!(store.get(Recid(1)).await, Err(Error::Damaged(_))));
        assert!(matches!(store.get(Recid(3)).await, Err(Error::NoSuchRecord { .. })));
        assert!(matches!(store.compact().await, Err(Error::Damaged(_))));
    });
    assert!(sim.files() == before);
}
