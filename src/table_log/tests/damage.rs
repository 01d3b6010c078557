//! Damage is reported, never cut and never served, and `repair` keeps all that is sound.

use super::*;
use crate::Error;
use crate::disk::sim::Crash;
use crate::table_log::{Repair, RepairStep};

/// Three records to a segment.
fn tiny() -> Options {
    Options::new().segment_bytes(320)
}

fn filled(options: &Options, count: u64, is_closed: bool) -> SimDisk {
    let sim = SimDisk::new(0);
    live(&sim, options, async |store, region| {
        fill(&region, 1..=count).await;
        if is_closed {
            store.close().await.unwrap();
        }
    });
    sim.restart(Crash::Process);
    sim
}

fn repair(sim: &SimDisk, apply: bool) -> Vec<RepairStep> {
    block_on(Repair::new(DIRECTORY).run(&sim.disk(), apply)).unwrap()
}

#[test]
fn a_flipped_bit_costs_only_its_record_and_is_reported() {
    for (name, first, is_closed) in [("seg_0", 1, true), ("seg_1", 4, true), ("seg_1", 4, false)] {
        let original = filled(&tiny(), 6, is_closed).files();
        // Every bit of the header and the prefixes, and some of the data.
        for bit in (0..311 * 8).filter(|bit| (bit / 8 + 89) % 100 < 26 || bit / 8 < 11 || bit % 61 == 0) {
            let sim = SimDisk::new(0);
            original.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
            sim.edit(file(name), |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
            let (damaged, hit) = (
                sim.files()[&file(name)].clone(),
                (bit / 8).checked_sub(11).map(|at| first + at as u64 / 100),
            );
            live(&sim, &tiny(), async |_, region| {
                let found = sequences(region.read_all()).await;
                let sound: Vec<_> = (1..=6).filter(|&sequence| Some(sequence) != hit).collect();
                assert_eq!(found.iter().flatten().copied().collect::<Vec<_>>(), sound, "{name}, bit {bit}");
                assert_eq!(found.len(), sound.len() + 1, "{name}, bit {bit}");
                if let Some(hit) = hit {
                    assert!(sequences(region.read_range(TableId(hit % 2), ..)).await.contains(&None));
                }
                assert!(region.append(TableId(0), payload(0)).await.unwrap().0 > 6);
            });
            assert_eq!(sim.files()[&file(name)], damaged, "{name}, bit {bit}");
        }
    }
}

#[test]
fn a_torn_tail_is_saved_aside_and_its_records_never_return() {
    let options = Options::new().segment_bytes(8192);
    let sim = filled(&options, 20, false);
    sim.edit(file("seg_0"), |bytes| bytes[512..1024].fill(0));
    assert_eq!(survey(&sim, 0).segments[0].torn_tail, 511..2011);
    live(&sim, &options, async |_, region| fill(&region, 6..=11).await);
    sim.restart(Crash::Power);
    live(&sim, &options, async |_, region| assert_eq!(sequences(region.read_all()).await, all(1..=11)));
    assert_eq!(
        (sim.files()[&file("saved_0.511.torn")].len(), sim.files()[&file("seg_0")].len()),
        (1500, 8192)
    );
}

#[test]
fn zeros_are_damage_where_an_index_or_a_later_segment_vouches() {
    for (count, is_closed) in [(20, true), (100, false)] {
        let options = Options::new().segment_bytes(8192);
        let sim = filled(&options, count, is_closed);
        if !is_closed {
            sim.put(file("index_0"), None);
        }
        sim.edit(file("seg_0"), |bytes| bytes[512..1024].fill(0));
        live(&sim, &options, async |_, region| {
            assert_eq!(
                sequences(region.read_all()).await,
                [all(1..=5), vec![None], all(12..=count)].concat()
            );
        });
    }
}

#[test]
fn a_short_or_missing_segment_is_reported() {
    for contents in [None, Some(211), Some(0)] {
        let sim = filled(&tiny(), 9, true);
        let kept = contents.map(|len| sim.files()[&file("seg_1")][..len].to_vec());
        sim.put(file("seg_1"), kept.as_deref());
        assert!(
            matches!(&survey(&sim, 0).problems[0], Error::Damaged(damage) if damage.path == file("seg_1"))
        );
        live(&sim, &tiny(), async |store, region| {
            assert!(sequences(region.read_all()).await.contains(&None));
            assert!(sequences(region.read_range(TableId(0), ..)).await.ends_with(&[None, Some(8)]));
            store.close().await.unwrap();
        });
        assert_eq!(repair(&sim, true).len(), 1);
        assert!(survey(&sim, 0).problems.is_empty());
    }
}

#[test]
fn a_garbled_index_is_rebuilt_and_a_garbled_side_file_is_refused() {
    let sim = filled(&tiny(), 9, true);
    live(&sim, &tiny(), async |store, region| {
        region.delete_up_to(TableId(0), crate::Sequence(2)).await.unwrap();
        store.close().await.unwrap();
    });
    sim.edit(file("index_1"), |bytes| bytes[30] ^= 1);
    assert_eq!(survey(&sim, 0).problems.len(), 1);
    live(&sim, &tiny(), async |store, region| {
        assert_eq!(sequences(region.read_range(TableId(0), ..)).await, all([4, 6, 8]));
        store.close().await.unwrap();
    });
    assert!(survey(&sim, 0).problems.is_empty());

    sim.edit(file("galop.side"), |bytes| bytes[9] ^= 1);
    let opened = simulate(&sim, async |engine| tiny().engine(engine).open(DIRECTORY).await.map(drop));
    assert!(matches!(opened, Err(Error::Damaged(damage)) if damage.path == file("galop.side")));
    assert!(matches!(
        repair(&sim, true)[..],
        [RepairStep::ResetDeletions { .. }, RepairStep::RemoveIndex { .. }, ..]
            | [RepairStep::ResetDeletions { .. }]
    ));
    live(&sim, &tiny(), async |_, region| assert_eq!(sequences(region.read_all()).await, all(1..=9)));
}

#[test]
fn simulation_of_a_repair_that_crashes_keeps_every_sound_record_and_the_counter() {
    for steps in 0..70 {
        let sim = filled(&tiny(), 9, true);
        sim.edit(file("seg_0"), |bytes| bytes[150] ^= 1);
        sim.edit(file("seg_2"), |bytes| bytes[250] ^= 1);
        let before = sim.files();
        assert_eq!((repair(&sim, false).len(), sim.files()), (2, before.clone()));
        sim.die_after(steps * 2);
        let _ = block_on(Repair::new(DIRECTORY).run(&sim.disk(), true));
        sim.restart(Crash::Power);
        repair(&sim, true);
        assert_eq!(sim.files()[&file("saved_0.0.damaged")], before[&file("seg_0")][..311]);
        live(&sim, &tiny(), async |_, region| {
            assert_eq!(sequences(region.read_all()).await, all([1, 3, 4, 5, 6, 7, 8]));
            assert!(region.append(TableId(0), "next").await.unwrap().0 > 9);
        });
    }
}

#[test]
fn simulation_of_a_repair_that_crashes_never_turns_damage_into_a_torn_write() {
    let options = Options::new().segment_bytes(8192);
    for steps in 0..140 {
        let sim = filled(&options, 20, true);
        sim.edit(file("seg_0"), |bytes| bytes[512..1024].fill(0));
        sim.die_after(steps);
        let _ = block_on(Repair::new(DIRECTORY).run(&sim.disk(), true));
        sim.restart(Crash::Power);
        repair(&sim, true);
        live(&sim, &options, async |_, region| {
            assert_eq!(sequences(region.read_all()).await, all((1..=5).chain(12..=20)), "{steps} steps");
        });
    }
}

#[test]
fn damage_to_the_only_record_after_reclaimed_segments_is_reported_and_keeps_its_sequence() {
    let sim = filled(&tiny(), 30, true);
    live(&sim, &tiny(), async |store, region| {
        for table in [0, 1] {
            region.delete_up_to(TableId(table), crate::Sequence(30)).await.unwrap();
        }
        fill(&region, 31..=31).await;
        // This deletes nothing, and waits for the last full segment to go.
        region.delete_up_to(TableId(9), crate::Sequence(0)).await.unwrap();
        store.close().await.unwrap();
    });
    assert!(!sim.files().contains_key(&file("seg_9")));
    sim.put(file("index_10"), None);
    sim.edit(file("seg_10"), |bytes| bytes[50] ^= 1);
    assert!(survey(&sim, 0).last_sequence.unwrap().0 >= 31);
    live(&sim, &tiny(), async |_, region| {
        assert_eq!(sequences(region.read_range(TableId(1), crate::Sequence(31)..)).await, [None]);
        assert!(region.append(TableId(0), "next").await.unwrap().0 > 31);
    });
}

#[test]
fn the_loss_of_the_newest_segment_is_reported_and_its_sequences_stay_spent() {
    for is_index_lost in [false, true] {
        let sim = filled(&tiny(), 9, true);
        sim.put(file("seg_2"), None);
        if is_index_lost {
            sim.put(file("index_2"), None);
        }
        assert_eq!(survey(&sim, 0).problems.len(), 1);
        live(&sim, &tiny(), async |store, region| {
            assert_eq!(region.status().await.unwrap().damage.len(), 1);
            assert!(sequences(region.read_range(TableId(0), ..)).await.contains(&None));
            store.close().await.unwrap();
        });
        assert_eq!(repair(&sim, true).len(), 1);
        assert!(survey(&sim, 0).problems.is_empty());
        live(&sim, &tiny(), async |_, region| {
            assert!(region.append(TableId(0), "next").await.unwrap().0 > 9);
        });
    }
}

#[test]
fn an_emptied_segment_without_an_index_is_reported_in_its_place() {
    let sim = filled(&tiny(), 9, true);
    sim.put(file("index_1"), None);
    sim.edit(file("seg_1"), |bytes| bytes.clear());
    live(&sim, &tiny(), async |_, region| {
        assert_eq!(sequences(region.read_range(TableId(0), ..)).await, [Some(2), None, Some(8)]);
        assert_eq!(sequences(region.read_range(TableId(0), ..crate::Sequence(4))).await, [Some(2)]);
    });
}

#[test]
fn a_lost_segment_or_region_stops_appends_until_a_repair_and_its_sequences_stay_spent() {
    let losses = [&["seg_0", "index_0"][..], &["seg_1", "index_1"], &["seg_2", "index_2"], &[""]];
    for (lost, is_closed) in losses.into_iter().flat_map(|lost| [(lost, false), (lost, true)]) {
        let sim = filled(&tiny(), 9, is_closed);
        let paths =
            sim.files().into_keys().filter(|path| lost.iter().any(|name| path.starts_with(file(name))));
        paths.for_each(|path| sim.put(path, None));
        for _ in 0..2 {
            assert!(!survey(&sim, 0).problems.is_empty(), "{lost:?}");
            live(&sim, &tiny(), async |store, region| {
                assert!(sequences(region.read_all()).await.contains(&None), "{lost:?}");
                assert!(sequences(region.read_range(TableId(0), ..)).await.contains(&None), "{lost:?}");
                assert!(region.status().await.unwrap().failure.is_some());
                assert!(region.append(TableId(0), "refused").await.unwrap_err().is_damage());
                store.close().await.unwrap();
            });
        }
        repair(&sim, true);
        assert!(survey(&sim, 0).problems.is_empty(), "{lost:?}");
        live(&sim, &tiny(), async |_, region| {
            assert!(region.append(TableId(0), "next").await.unwrap().0 > 9)
        });
    }
}

#[test]
fn segments_that_horaedb_has_reclaimed_are_no_loss() {
    let sim = filled(&tiny(), 9, true);
    ["index_0", "index_1", "index_2", "galop.side", "seg_0"]
        .iter()
        .for_each(|name| sim.put(file(name), None));
    assert!(survey(&sim, 0).problems.is_empty());
    live(&sim, &tiny(), async |_, region| fill(&region, 10..=10).await);
}

#[test]
fn another_segments_index_is_not_believed() {
    for ((from, to), has_inventory) in
        [(0, 1), (1, 0), (0, 2), (2, 0)].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let sim = filled(&tiny(), 9, true);
        sim.put(file(&format!("index_{to}")), Some(&sim.files()[&file(&format!("index_{from}"))]));
        if !has_inventory {
            sim.put("/data/wal/0.inventory", None);
        }
        assert_eq!(survey(&sim, 0).problems.len(), 1);
        live(&sim, &tiny(), async |_, region| {
            assert_eq!(sequences(region.read_range(TableId(0), ..)).await, all([2, 4, 6, 8]));
            fill(&region, 10..=10).await;
        });
    }
}

#[test]
fn records_inside_a_record_are_never_served() {
    let (options, inner) = (Options::new().segment_bytes(8192), SimDisk::new(0));
    live(&inner, &options, async |_, region| region.append_batch(TableId(0), ["INNER"; 40]).await.unwrap());
    let inner = inner.files()[&file("seg_0")][..11 + 40 * 31].to_vec();
    for (count, has_index) in [(10, true), (10, false), (30, true), (30, false)] {
        let original = filled(&options, 9, true);
        live(&original, &options, async |store, region| {
            region.append(TableId(0), inner.clone()).await.unwrap();
            fill(&region, 11..=count).await;
            store.close().await.unwrap();
        });
        let flips = (911..937).flat_map(|at| (0..8).map(move |bit| (at..at + 1, 1 << bit)));
        for (range, mask) in [(512..1024, 0), (1024..1536, 0), (1500..1501, 1)].into_iter().chain(flips) {
            let sim = SimDisk::new(0);
            let files =
                original.files().into_iter().filter(|(path, _)| has_index || *path != file("index_0"));
            files.for_each(|(path, bytes)| sim.put(path, Some(&bytes)));
            sim.edit(file("seg_0"), |bytes| {
                bytes[range.clone()]
                    .iter_mut()
                    .for_each(|byte| *byte = if mask == 0 { 0 } else { *byte ^ mask })
            });
            for _ in 0..2 {
                live(&sim, &options, async |_, region| {
                    let later =
                        sequences(region.read_all()).await.into_iter().flatten().filter(|&it| it >= 10);
                    assert!(later.eq(11..=count), "{count} records, index {has_index}, {range:?} ^ {mask}");
                });
                sim.restart(Crash::Process);
                repair(&sim, true);
            }
        }
    }
}

#[test]
fn a_zeroed_header_with_data_behind_it_is_a_torn_write_of_horaedb() {
    let options = Options::new().segment_bytes(8192);
    for zeroed_bytes in [16, 25, 64] {
        let sim = filled(&options, 3, false);
        sim.edit(file("seg_0"), |bytes| bytes[211..][..zeroed_bytes].fill(0));
        let region = survey(&sim, 0);
        assert_eq!((region.problems.len(), region.segments[0].torn_tail.clone()), (0, 211..311));
    }
}

#[test]
fn many_regions_share_few_descriptors() {
    let (sim, options) = (SimDisk::new(0), Options { descriptor_limit: Some(32), ..tiny() });
    live(&sim, &options, async |store, _| {
        for sequence in 1..=2 {
            let append = async |id| fill(&store.region(id).unwrap(), sequence..=sequence).await;
            futures_util::future::join_all((0..100).map(append)).await;
        }
        store.close().await.unwrap();
    });
    assert!(sim.counters().most_open_files <= 32, "{:?}", sim.counters());
}
