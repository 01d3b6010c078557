//! The node beside Redis Streams, both through `client.py`.

use std::path::Path;
use std::time::Duration;

use galop_compare::Result;
use galop_compare::contender::{Contender, on_threads, over_floor, take_turns};
use galop_compare::floor::Floor;
use galop_compare::process::Process;
use galop_compare::python::Python;
use galop_compare::report::Table;
use tokio::runtime::Runtime;

use crate::RECORD_BYTES;
use crate::served::Node;

const PARTITIONS: u32 = 64;

pub fn run(runtime: &Runtime, galop: &Path, directory: &Path, duration: Duration) -> Result<Table> {
    let (node, (_redis, redis_port)) =
        (Node::start(galop, &directory.join("python"), PARTITIONS)?, Process::redis(directory)?);
    runtime.block_on(node.connect())?;
    let python = Python::start(&[
        format!("node:{}:{}:{PARTITIONS}", node.port()?, node.key),
        format!("redis:{redis_port}"),
    ])?;

    let mut floor = Floor::create(&directory.join("python-floor"), RECORD_BYTES, 1 << 20)?;
    let mut contenders =
        vec![Contender::new("floor", |turn| on_threads([|| floor.write()].into_iter(), turn))];
    for (work, requests, logs) in
        [("1 append", 1, 1), ("64 pipelined appends", 64, 1), ("1 append to each of 64 logs", 64, PARTITIONS)]
    {
        contenders.extend([("galop", "node"), ("Redis", "redis")].map(|(name, server)| {
            python.contender(format!("{name}, {work}"), format!("{server} {requests} {logs}"))
        }));
    }
    take_turns(&mut contenders, Duration::from_millis(100), duration)?;
    Ok(over_floor(&contenders))
}
