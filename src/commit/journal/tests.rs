//! Each row of the table by which a journal is read.

use bytes::Bytes;
use uuid::Uuid;

use super::scan::{Contents, read};
use crate::disk::Access;
use crate::disk::sim::SimDisk;
use crate::format::journal::*;
use crate::{Error, block_on};

const KEY: Uuid = Uuid::from_u128(7);
const SECTORS: u64 = 128;

/// A journal in memory, whose log 0 gets a numbered letter for each group.
struct Image {
    bytes: Vec<u8>,
    extent: Extent,
    head: u64,
    end: Position,
}

impl Image {
    fn new() -> Self {
        let extent = Extent::new(SECTORS);
        let mut bytes = vec![0; extent.file_bytes() as usize];
        fill_blank(&mut bytes);
        let mut image = Self { bytes, extent, head: extent.start, end: Position::default() };
        image.checkpoint();
        image
    }

    fn checkpoint(&mut self) {
        self.extent = self.extent.starting_at(self.head);
        Header { key: KEY, share: Share::ALL, extent: self.extent }
            .encode(&mut self.bytes[..HEADER_BYTES as usize]);
    }

    fn sector(&mut self, stamp: u64) -> &mut [u8] {
        &mut self.bytes[self.extent.locate(stamp).0 as usize..][..SECTOR_BYTES]
    }

    /// Writes those sectors of a group that `lands` picks, and returns the group's first stamp.
    fn write(&mut self, change: Change, lands: impl Fn(u64) -> bool) -> u64 {
        let bytes = if let Change::Bytes(bytes) = &change { bytes.clone() } else { Bytes::new() };
        let (first, sectors) = (self.head, group_sectors(ENTRY_OVERHEAD_BYTES + bytes.len()));
        let mut group = vec![0; sectors as usize * SECTOR_BYTES];
        encode_group(first, 0, [Entry { log: 0, position: self.end, change }].iter(), &mut group);
        for (position, sector) in
            (0..).zip(group.chunks(SECTOR_BYTES)).filter(|&(position, _)| lands(position))
        {
            self.sector(first + position).copy_from_slice(sector);
        }
        (self.head, self.end) = (first + sectors, self.end.after(&bytes));
        first
    }

    fn commit(&mut self, letter: u8, size_bytes: usize) -> u64 {
        self.write(Change::Bytes(vec![letter; size_bytes].into()), |_| true)
    }

    fn read(&self) -> Result<Contents, Error> {
        let sim = SimDisk::new(0);
        sim.put("/journal", Some(&self.bytes));
        block_on(async { read(sim.disk().open("/journal".as_ref(), Access::Read).await?, KEY).await })
    }

    /// The letters of each run, and the offset of any damage.
    fn outline(&self) -> (Vec<String>, Option<u64>) {
        let Contents { runs, damage, .. } = self.read().unwrap();
        let letters = |mut bytes: Vec<u8>| {
            bytes.dedup();
            String::from_utf8(bytes).unwrap()
        };
        let offset =
            |error| if let Error::Damaged(damage) = error { damage.offset } else { panic!("{error}") };
        (runs.into_values().flatten().map(|run| letters(run.bytes)).collect(), damage.map(offset))
    }

    fn assert_reads(&self, runs: &[&str], damaged_stamp: Option<u64>) {
        let damage = damaged_stamp.map(|stamp| self.extent.locate(stamp).0);
        assert_eq!(self.outline(), (runs.iter().map(|&run| run.to_owned()).collect(), damage));
    }
}

/// A ring that is full of sound groups from earlier laps, with `a` and `b` since its last checkpoint.
fn lapped(earlier_groups: usize) -> Image {
    let mut image = Image::new();
    for _ in 0..earlier_groups {
        image.commit(b'x', 10);
        image.checkpoint();
    }
    image.commit(b'a', 10);
    image.commit(b'b', 5000);
    image
}

#[test]
fn groups_from_earlier_laps_are_the_end_wherever_the_ring_wraps() {
    for earlier_groups in 0..40 {
        lapped(earlier_groups).assert_reads(&["ab"], None);
    }
}

#[test]
fn a_file_that_ends_within_a_group_is_called_cut_short() {
    let mut image = lapped(0);
    image.bytes.truncate(2 * 4096 + 1000);
    image.assert_reads(&["a"], Some(9));
    assert!(image.read().unwrap().damage.unwrap().to_string().contains("cut short"));
}

#[test]
fn a_ring_that_is_quite_full_ends_at_its_start() {
    let mut image = lapped(21);
    (b'c'..=b'o').for_each(|letter| _ = image.commit(letter, 10));
    assert_eq!(image.head, image.extent.end());
    image.assert_reads(&["abcdefghijklmno"], None);
}

#[test]
fn a_group_that_lacks_any_sector_is_the_end() {
    let mut random = fastrand::Rng::with_seed(1);
    for earlier_groups in 0..200 {
        let (mut image, landed, lost) = (lapped(earlier_groups % 40), random.u64(..), random.u64(..24));
        image.write(Change::Bytes(vec![b'c'; 10_000].into()), |at| at != lost && landed & 1_u64 << at != 0);
        image.assert_reads(&["ab"], None);
    }
}

#[test]
fn an_unfinished_group_is_damage_if_a_later_one_is_there() {
    for lands in [|_: u64| false, |position: u64| position != 9] {
        let mut image = lapped(20);
        let lost = image.write(Change::Bytes(vec![b'c'; 10_000].into()), lands as fn(u64) -> bool);
        image.commit(b'd', 10);
        image.assert_reads(&["ab", "d"], Some(lost));
    }
}

#[test]
fn a_zeroed_stretch_is_damage_and_the_groups_after_it_are_read() {
    let mut image = lapped(20);
    let first = image.commit(b'c', 10);
    (b'd'..b'l').for_each(|letter| _ = image.commit(letter, 10));
    // It is longer than any group, and ends within one.
    let last = image.commit(b'l', 10_000) + 11;
    image.commit(b'm', 10);
    (first..last).for_each(|stamp| image.sector(stamp).fill(0));
    image.assert_reads(&["ab", "m"], Some(first));
}

#[test]
fn a_flaw_in_the_last_group_is_damage_unless_it_is_in_the_padding() {
    for (position, runs, is_damage) in
        [(0, "ab", true), (1, "ab", true), (2, "abc", false), (8, "abc", false)]
    {
        let mut image = lapped(20);
        let first = image.commit(b'c', 600);
        image.sector(first + position)[100] ^= 1;
        image.assert_reads(&[runs], is_damage.then_some(first));
    }
}

#[test]
fn a_file_that_ends_before_the_last_group_does_is_damage() {
    let mut image = lapped(0);
    image.bytes.truncate(image.extent.locate(image.head - 8).0 as usize);
    image.assert_reads(&["a"], Some(image.head - 16));
}

#[test]
fn a_header_from_an_earlier_lap_is_damage() {
    let (mut image, old) = (lapped(20), lapped(2));
    image.bytes[..HEADER_BYTES as usize].copy_from_slice(&old.bytes[..HEADER_BYTES as usize]);
    assert!(image.outline().1.is_some());
}

#[test]
fn a_release_voids_what_came_before_even_if_it_is_damaged() {
    for is_damaged in [false, true] {
        let mut image = lapped(20);
        let release = image.write(Change::Release, |_| true);
        image.sector(release)[20] ^= u8::from(is_damaged);
        // The log was truncated.
        image.end.offset -= 100;
        image.commit(b'c', 10);
        image.assert_reads(&["c"], is_damaged.then_some(release));
    }
}

#[test]
fn a_lost_or_foreign_header_is_damage() {
    let mut image = lapped(0);
    Header { key: Uuid::nil(), share: Share::ALL, extent: image.extent }.encode(&mut image.bytes[..4096]);
    assert_eq!(image.outline(), (Vec::new(), Some(0)));
    image.bytes[..4096].fill(0);
    assert_eq!(image.outline(), (Vec::new(), Some(0)));
}

#[test]
fn no_sectors_with_sound_checksums_cause_a_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut image = lapped(random.usize(..20));
        for _ in 0..random.usize(1..4) {
            let stamp = image.extent.start + random.u64(..32);
            let sector =
                if random.u8(..4) == 0 { &mut image.bytes[..SECTOR_BYTES] } else { image.sector(stamp) };
            sector[random.usize(..64)] = [0, 8, 0xff, random.u8(..)][random.usize(..4)];
            let checksum = crc32fast::hash(&sector[..SECTOR_BYTES - 4]);
            sector[SECTOR_BYTES - 4..].copy_from_slice(&checksum.to_be_bytes());
        }
        let result = image.read();
        assert!(matches!(result, Ok(_) | Err(Error::Mismatch { .. })), "{result:?}");
    }
}
