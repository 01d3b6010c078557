//! The operator deletes, cuts, swaps and zeroes files, and runs the tools in any order.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use galop::Bytes;

use crate::common::{edit, scratch};
use crate::kinds::{Blocks, Keyed, Kind, Partitions, Records, Tables};

const STEPS: usize = 24;
const SET_ASIDE: [&str; 6] = [".cut", ".torn", ".damaged", ".stale", ".replaced", ".orphan"];

struct Operator {
    rng: Rng,
    store: PathBuf,
    backup: PathBuf,
    /// Another store of the same kind, and its first file, which some records hold.
    other: (PathBuf, Bytes),
    /// What was last acknowledged under each key.
    truth: BTreeMap<u64, Bytes>,
    /// The keys that the store must have, or else report as lost.
    owed: BTreeSet<u64>,
    appended: u64,
    is_killed: bool,
    is_harmed: bool,
    /// Set by harm of a kind that `docs/durability.md` admits to hide a loss, until the store is whole again.
    is_excused: bool,
    steps: Vec<String>,
    seen: Seen,
}

/// How often the situations came up that the test is for.
#[derive(Default, Debug)]
struct Seen {
    reported_losses: u32,
    repairs: u32,
}

fn paths(directory: &Path) -> Vec<PathBuf> {
    let mut found: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().map(|it| it.unwrap().path()).collect();
    found.sort();
    found.into_iter().flat_map(|path| if path.is_dir() { paths(&path) } else { vec![path] }).collect()
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn is_set_aside(path: &Path) -> bool {
    SET_ASIDE.iter().any(|label| name(path).contains(label))
}

fn copy_tree(from: &Path, to: &Path) {
    for path in paths(from) {
        let target = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        // The writer may be replacing a file in the background.
        let _ = fs::copy(&path, target);
    }
}

impl Operator {
    #[track_caller]
    fn require(&self, holds: bool, what: impl std::fmt::Display) {
        assert!(holds, "{what}, after:\n{}", self.steps.join("\n"));
    }

    fn record(&mut self) -> Bytes {
        self.appended += 1;
        let body = match self.rng.u8(..8) {
            0 => self.other.1.to_vec(),
            _ => (0..self.rng.usize(20..400)).map(|_| self.rng.alphanumeric() as u8).collect(),
        };
        [format!("{:08};", self.appended).into_bytes(), body].concat().into()
    }

    /// Opens the store and appends to it. Its writer may then be killed.
    fn append<K: Kind>(&mut self) {
        let records: Vec<_> = (0..self.rng.usize(1..25)).map(|_| self.record()).collect();
        let (is_killed, at_kill) = (self.rng.u8(..4) == 0, self.store.with_extension("killed"));
        let result = K::append(&self.store, &records, || {
            if is_killed {
                copy_tree(&self.store, &at_kill);
            }
        });
        self.steps.push(format!("append, killed {is_killed}: {result:?}"));
        self.require(result.is_ok() || self.is_harmed || self.is_excused, "a sound store took no appends");
        if at_kill.exists() {
            fs::remove_dir_all(&self.store).unwrap();
            fs::rename(&at_kill, &self.store).unwrap();
        }
        let Ok(keys) = result else { return };
        self.require(
            self.is_excused || !keys.iter().any(|key| self.owed.contains(key)),
            "a key was given out twice",
        );
        self.owed.extend(&keys);
        self.truth.extend(keys.into_iter().zip(records));
        self.is_killed = is_killed;
        // An open writes the inventory again, but an older backup still predates what the lost one knew.
        self.is_excused &= self.is_harmed || self.backup.exists();
    }

    fn harm<K: Kind>(&mut self) {
        let files: Vec<_> = paths(&self.store).into_iter().filter(|path| !is_set_aside(path)).collect();
        let Some(path) = self.rng.choice(&files).cloned() else { return };
        let size_bytes = fs::metadata(&path).unwrap().len() as usize;
        // Most of a preallocated file is zeros, where harm would do nothing.
        let used_bytes =
            fs::read(&path).unwrap().iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let at = self.rng.usize(..=used_bytes);
        let is_alike = |other: &&PathBuf| {
            **other != path && other.extension() == path.extension() && name(other)[..1] == name(&path)[..1]
        };
        let sibling = self.rng.choice(files.iter().filter(is_alike).collect::<Vec<_>>()).cloned();
        let foreign = self.other.0.join(path.strip_prefix(&self.store).unwrap());
        let may_change_bytes = !K::lacks_checksums(name(&path));
        let (what, is_deletion) = match (self.rng.u8(..8), sibling) {
            (0, _) => (format!("cut at {at}: {:?}", edit(&path, |bytes| bytes.truncate(at))), false),
            (1 | 2, _) if may_change_bytes => {
                let sector = at / 512 * 512..size_bytes.min(at / 512 * 512 + 512);
                edit(&path, |bytes| bytes[sector.clone()].fill(0));
                (format!("zero {sector:?}"), false)
            }
            (3, Some(sibling)) if K::HAS_KEY || !K::has_records(name(&path)) => {
                let between = path.with_extension("swap");
                [(&path, &between), (&sibling, &path), (&between, &sibling)]
                    .iter()
                    .for_each(|(from, to)| fs::rename(from, to).unwrap());
                (format!("swap with {sibling:?}"), false)
            }
            (4, _) if K::HAS_KEY && fs::copy(&foreign, &path).is_ok() => {
                ("replace by another store's".to_owned(), false)
            }
            (5, _) if path.parent() != Some(&self.store) => {
                fs::remove_dir_all(path.parent().unwrap()).unwrap();
                ("delete with its directory".to_owned(), true)
            }
            (6, _) if K::has_records(name(&path)) => {
                let index =
                    path.with_file_name(name(&path).replace(".seg", ".idx").replace("seg_", "index_"));
                [&path, &index].iter().for_each(|path| drop(fs::remove_file(path)));
                ("delete with its index".to_owned(), true)
            }
            _ => (format!("delete: {:?}", fs::remove_file(&path).unwrap()), true),
        };
        let is_evidence = name(&path).ends_with("inventory") || name(&path).ends_with(".side");
        let is_newest = K::has_records(name(&path))
            && files.iter().rfind(|it| K::has_records(name(it)) && it.extension() == path.extension())
                == Some(&path);
        self.is_excused |= is_evidence || (self.is_killed && is_newest && !is_deletion);
        self.is_harmed = true;
        self.steps.push(format!("{path:?}: {what}"));
    }

    /// What the store and its backup serve, after checking that none of it is wrong.
    fn served<K: Kind>(&self) -> (Vec<Keyed>, Vec<Keyed>) {
        let in_store = K::read(&self.store);
        for (key, data) in &in_store {
            // With the evidence gone, a backup cannot know that the records which it gives back are older ones.
            let is_older = self.is_excused && data.starts_with(b"0");
            self.require(
                self.truth.get(key) == Some(data) || is_older,
                format_args!("record {key} is wrong"),
            );
        }
        (in_store, K::read(&self.backup))
    }

    fn verify<K: Kind>(&mut self) {
        let served: BTreeSet<_> = self.served::<K>().0.into_iter().map(|(key, _)| key).collect();
        let (lost, is_sound) = (self.owed.difference(&served).next().copied(), K::is_sound(&self.store));
        self.require(is_sound || self.is_harmed, "a sound store does not verify");
        self.require(
            lost.is_none() || !is_sound || self.is_excused,
            format_args!("the loss of {lost:?} is silent"),
        );
        self.seen.reported_losses += u32::from(lost.is_some() && !is_sound);
    }

    /// Runs a tool, which must leave every sound record in the store, in its backup or set aside.
    fn keeping_records<K: Kind>(&mut self, tool: impl FnOnce(&mut Self)) {
        let both = |(in_store, in_backup): (Vec<Keyed>, Vec<Keyed>)| in_store.into_iter().chain(in_backup);
        let before: Vec<_> = both(self.served::<K>())
            .filter(|(key, data)| self.owed.contains(key) && self.truth[key] == data)
            .collect();
        tool(self);
        let after: BTreeSet<_> = both(self.served::<K>()).collect();
        let files = paths(&self.store).into_iter().chain(paths(&self.backup));
        let aside: Vec<u8> =
            files.filter(|path| is_set_aside(path)).flat_map(|path| fs::read(path).unwrap()).collect();
        for record @ (key, data) in &before {
            let is_kept = after.contains(record) || memchr::memmem::find(&aside, data).is_some();
            self.require(is_kept, format_args!("the sound record {key} is gone"));
        }
    }

    fn repair<K: Kind>(&mut self) {
        let backup = (self.rng.bool() && self.backup.exists()).then_some(&*self.backup);
        let result = K::repair(&self.store, backup);
        self.steps.push(format!("repair from {backup:?}: {result:?}"));
        if result.is_ok() {
            self.require(K::is_sound(&self.store), "a repaired store does not verify");
            let served: BTreeMap<_, _> = self.served::<K>().0.into_iter().collect();
            self.require(
                self.is_harmed || self.owed.iter().all(|key| served.contains_key(key)),
                "a repair lost records",
            );
            self.seen.repairs += u32::from(self.is_harmed);
            self.owed = served.keys().copied().collect();
            self.truth.extend(served);
            self.is_harmed = false;
        }
    }

    fn back_up<K: Kind>(&mut self) {
        let may_set_aside = self.rng.bool();
        let result = K::back_up(&self.store, &self.backup, may_set_aside);
        self.steps.push(format!("backup, setting aside {may_set_aside}: {result:?}"));
        if result.is_ok() && K::HAS_KEY {
            let (in_store, in_backup) = self.served::<K>();
            self.require(in_store == in_backup && K::is_sound(&self.backup), "the backup is no copy");
        }
    }

    fn remove<K: Kind>(&mut self) {
        let (Some(&key), is_from_start) = (self.rng.choice(&self.owed), self.rng.bool()) else { return };
        if !self.is_harmed && K::remove(&self.store, key, is_from_start) {
            self.owed.retain(|&other| (other < key) != is_from_start);
            self.truth.retain(|&other, _| is_from_start || other < key);
            self.is_killed = false;
            self.steps.push(format!("remove at {key}, from the start {is_from_start}"));
        }
    }
}

fn play<K: Kind>(seed: u64, seen: Seen) -> Seen {
    let directory = scratch();
    let other = directory.path().join("other");
    K::append(&other, &vec![Bytes::from("INNER"); 30], || ()).unwrap();
    let inner = fs::read(paths(&other).into_iter().find(|path| K::has_records(name(path))).unwrap()).unwrap();
    let used_bytes = inner.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    let mut operator = Operator {
        rng: Rng::with_seed(seed),
        store: directory.path().join("store"),
        backup: directory.path().join("backup"),
        other: (other, Bytes::from(inner).slice(..used_bytes.min(2000))),
        truth: BTreeMap::new(),
        owed: BTreeSet::new(),
        appended: 0,
        is_killed: false,
        is_harmed: false,
        is_excused: false,
        steps: vec![format!("GALOP_SEED={seed}")],
        seen,
    };
    operator.append::<K>();
    for _ in 0..STEPS {
        match operator.rng.u8(..12) {
            0..4 => operator.keeping_records::<K>(Operator::append::<K>),
            4..7 => operator.harm::<K>(),
            7..9 => operator.keeping_records::<K>(Operator::repair::<K>),
            9..11 => operator.keeping_records::<K>(Operator::back_up::<K>),
            _ => operator.remove::<K>(),
        }
        operator.verify::<K>();
    }
    operator.seen
}

fn play_many<K: Kind>() {
    let number = |variable| std::env::var(variable).ok().map(|text| text.parse::<u64>().unwrap());
    if let Some(seed) = number("GALOP_SEED") {
        play::<K>(seed, Seen::default());
        return;
    }
    let seen =
        (0..number("GALOP_SEEDS").unwrap_or(25)).fold(Seen::default(), |seen, seed| play::<K>(seed, seen));
    assert!(seen.reported_losses > 10 && seen.repairs > 2, "{seen:?}");
}

#[test]
fn on_the_partition_log() {
    play_many::<Partitions>();
}

#[test]
fn on_the_table_log() {
    play_many::<Tables>();
}

#[test]
fn on_the_block_log() {
    play_many::<Blocks>();
}

#[test]
fn on_the_record_store() {
    play_many::<Records>();
}
