//! The broker on the simulated disk, spoken to in Kafka's bytes. Tests with sockets are in `tests/broker/`,
//! and those with real clients in `tests/kafka/`.

mod caller;
mod crashes;
mod mending;
mod state;
mod world;

use std::rc::Rc;

use self::caller::Caller;
use super::Options;
use super::service::Service;
use crate::disk::sim::SimDisk;
use crate::runtime::Engine;
use crate::runtime::sim::simulate;
use crate::{Result, Uuid, log};

const DIRECTORY: &str = "/data/broker";

async fn open(sim: &SimDisk, engine: Engine) -> Result<Rc<Service>> {
    let options = log::Options::new().key(Uuid::from_u128(7)).segment_bytes(6000).engine(engine);
    Service::open(sim.disk(), options.open(DIRECTORY).await?, Options::new(), true).await
}

/// One life of a broker, which ends in a crash.
fn live<T>(sim: &SimDisk, work: impl AsyncFnOnce(Caller) -> T) -> T {
    simulate(sim, async |engine| work(Caller(open(sim, engine).await.unwrap())).await)
}
