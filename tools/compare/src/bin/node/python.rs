//! The node beside Redis Streams, both through `client.py`.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use galop_compare::Result;
use galop_compare::contender::{Contender, Round, on_threads, take_turns};
use galop_compare::floor::Floor;
use galop_compare::report::Table;
use tokio::runtime::Runtime;

use crate::RECORD_BYTES;
use crate::latency::over_floor;
use crate::served::{Node, Process};

const PARTITIONS: u32 = 64;

/// Starts Redis on loopback, syncing before every reply, and returns its port.
fn start_redis(directory: &Path) -> Result<(Process, u16)> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
    command.args(["--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-percentage", "0"]);
    let redis = Process(command.arg("--dir").arg(directory).stdout(Stdio::null()).spawn()?);
    for _ in 0..100 {
        std::thread::sleep(Duration::from_millis(50));
        if TcpStream::connect(("127.0.0.1", port)).is_ok() {
            return Ok((redis, port));
        }
    }
    Err("Redis did not start".into())
}

struct Client(ChildStdin, BufReader<ChildStdout>);

impl Client {
    fn take_turn(&mut self, work: &str, turn: Duration) -> Result<Round> {
        let (started, mut line) = (Instant::now(), String::new());
        writeln!(self.0, "{work} {}", turn.as_secs_f64())?;
        if self.1.read_line(&mut line)? == 0 {
            return Err("the Python client has failed".into());
        }
        let latencies = line.split_whitespace().map(str::parse).collect::<std::result::Result<_, _>>()?;
        Ok(Round::since(started, vec![latencies]))
    }
}

pub fn run(runtime: &Runtime, galop: &Path, directory: &Path, duration: Duration) -> Result<Table> {
    let (node, (_redis, redis_port)) =
        (Node::start(galop, &directory.join("python"), PARTITIONS)?, start_redis(directory)?);
    runtime.block_on(node.connect())?;
    let mut command = Command::new("python3");
    command.args(["-c", include_str!("../../../client.py"), node.port()?, &node.key.to_string()]);
    command.args([PARTITIONS.to_string(), redis_port.to_string()]);
    let mut python = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
    let (input, output) = python.0.stdin.take().zip(python.0.stdout.take()).ok_or("no pipes")?;
    let client = &RefCell::new(Client(input, BufReader::new(output)));

    let mut floor = Floor::create(&directory.join("python-floor"), RECORD_BYTES, 1 << 20)?;
    let mut contenders =
        vec![Contender::new("floor", |turn| on_threads([|| floor.write()].into_iter(), turn))];
    for (work, requests, logs) in
        [("1 append", 1, 1), ("64 pipelined appends", 64, 1), ("1 append to each of 64 logs", 64, PARTITIONS)]
    {
        contenders.extend([("galop", "galop"), ("Redis", "redis")].map(|(name, server)| {
            let take_turn =
                move |turn| client.borrow_mut().take_turn(&format!("{server} {requests} {logs}"), turn);
            Contender::new(format!("{name}, {work}"), take_turn)
        }));
    }
    take_turns(&mut contenders, Duration::from_millis(100), duration)?;
    Ok(over_floor(&contenders))
}
