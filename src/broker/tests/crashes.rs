//! The broker under random work, faults and crashes.

use fastrand::Rng;

use super::world::World;
use crate::disk::sim::{Sabotage, SimDisk};
use crate::runtime::sim::simulate;
use crate::seeds;

const CRASHES_PER_SEED: u64 = 10;

fn crashes(seed: u64, sabotage: Option<Sabotage>, is_idempotent: bool) -> u64 {
    let (mut rng, sim) = (Rng::with_seed(seed), SimDisk::any(seed));
    sim.sabotage(sabotage);
    let mut world = World::new(&mut rng, &sim);
    seeds::crash_repeatedly_within(&sim, &mut rng, CRASHES_PER_SEED, 1500, || {
        simulate(&sim, async |engine| world.live(engine, is_idempotent).await);
    });
    simulate(&sim, async |engine| world.finish(engine).await);
    CRASHES_PER_SEED
}

#[test]
fn simulation_keeps_every_promise() {
    seeds::run(600, |seed| crashes(seed, None, true));
}

#[test]
fn a_missing_data_sync_is_noticed() {
    let message = seeds::first_failure(50, |seed| crashes(seed, Some(Sabotage::DataSync), true));
    assert!(["lost", "a crash left"].iter().any(|sign| message.contains(sign)), "{message}");
}

#[test]
fn the_retries_of_a_producer_that_is_not_idempotent_are_noticed() {
    let message = seeds::first_failure(50, |seed| crashes(seed, None, false));
    assert!(["twice", "reordered"].iter().any(|sign| message.contains(sign)), "{message}");
}
