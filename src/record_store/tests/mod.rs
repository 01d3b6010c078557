//! The record store on the simulated disk. Tests of the public API on a real disk are in `tests/`.

mod crashes;
mod damage;
mod faults;
mod files;
mod model;
mod readers;

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use super::{Options, Store, Transaction, Verification};
use crate::disk::sim::SimDisk;
use crate::runtime::sim::simulate;
use crate::{Error, Recid, Result, block_on};

const PATH: &str = "/data/store.db";
const LOG: &str = "/data/store.db.galop-wal";

/// Every record that exists. `None` is null.
type Model = BTreeMap<Recid, Option<Bytes>>;

/// One life of a process with the store open. Unless `work` closes the store, it ends in a crash.
fn live<T>(sim: &SimDisk, options: &Options, work: impl AsyncFnOnce(Store) -> T) -> T {
    simulate(sim, async |engine| work(options.clone().engine(engine).open(PATH).await.unwrap()).await)
}

fn open_error(sim: &SimDisk) -> Error {
    simulate(sim, async |engine| Options::new().engine(engine).open(PATH).await.unwrap_err())
}

async fn put(store: &Store, data: impl AsRef<[u8]>) -> Result<Recid> {
    let mut transaction = store.begin().await?;
    let recid = transaction.put(data).await?;
    transaction.commit().await.map(|()| recid)
}

async fn read_all(store: &Store) -> Result<Model> {
    let mut found = Model::new();
    for recid in (1..=store.max_recid().await?.map_or(0, |recid| recid.0)).map(Recid) {
        match store.get(recid).await {
            Err(Error::NoSuchRecord { .. }) => {}
            value => drop(found.insert(recid, value?)),
        }
    }
    Ok(found)
}

/// The data of every record, as text.
async fn texts(store: &Store) -> Vec<String> {
    let text = |data: Option<Bytes>| String::from_utf8(data.unwrap().into()).unwrap();
    read_all(store).await.unwrap().into_values().map(text).collect()
}

async fn verify(sim: &SimDisk) -> Verification {
    super::offline::verify(&sim.disk(), PATH.as_ref(), &mut |_| ()).await.unwrap()
}

fn problems(sim: &SimDisk) -> Vec<String> {
    block_on(verify(sim)).problems.iter().map(Error::to_string).collect()
}

/// Data whose size is often at one of the format's edges.
fn some_data(rng: &mut Rng) -> Bytes {
    let size_bytes = match rng.u8(..40) {
        0 => [65_520, 131_032][rng.usize(..2)] + rng.usize(..3) - 1,
        1 => rng.usize(..150_000),
        2..=12 => rng.usize(..8),
        13..=30 => rng.usize(..50),
        _ => rng.usize(..3000),
    };
    let mut data = vec![0; size_bytes];
    // Blank data must not pass for a sector that was never written, or the other way round.
    if rng.u8(..8) > 0 {
        rng.fill(&mut data);
    }
    data.into()
}

/// Makes some changes to a transaction and to the model of it.
async fn change(transaction: &mut Transaction, model: &mut Model, rng: &mut Rng) -> Result<()> {
    let (count, bias) =
        if rng.u8(..10) == 0 { (rng.usize(..120), rng.u8(..10)) } else { (rng.usize(..5), 10) };
    for _ in 0..count {
        let existing = rng.choice(model.keys()).copied();
        match (existing, if bias < 10 && rng.bool() { bias } else { rng.u8(..10) }) {
            (Some(recid), 0..=2) => {
                transaction.delete(recid).await?;
                model.remove(&recid);
                match transaction.update(recid, "gone").await {
                    Err(Error::NoSuchRecord { .. }) => {}
                    result => panic!("a deleted record was updated: {:?}", result?),
                }
            }
            (Some(recid), 3..=4) => {
                let data = (rng.u8(..8) > 0).then(|| some_data(rng));
                assert_eq!(transaction.get(recid).await?, model[&recid]);
                match &data {
                    Some(data) => transaction.update(recid, data).await?,
                    None => transaction.set_null(recid).await?,
                }
                model.insert(recid, data);
            }
            (_, 5) => assert_eq!(model.insert(transaction.preallocate().await?, None), None),
            _ => {
                let data = some_data(rng);
                assert_eq!(model.insert(transaction.put(&data).await?, Some(data)), None);
            }
        }
    }
    Ok(())
}

/// Limits small enough that checkpoints and evictions are frequent.
fn some_options(rng: &mut Rng) -> Options {
    Options::new().cache_bytes(1 << rng.u32(14..24)).checkpoint_bytes(1 << rng.u32(9..22))
}
