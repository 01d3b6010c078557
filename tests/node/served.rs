//! A `galop serve` process.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use galop::client::{AdminClient, Client, Options};
use galop::{Uuid, block_on};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::{GALOP, Run, Running, piped};

pub const KEY: &str = "6b1f0c52-3d7e-4a89-b0c4-91e2a7d5f368";
pub const PARTITIONS: u32 = 4;
pub const FREE_PORTS: [&str; 6] = ["--port", "0", "--admin-port", "0", "--http-port", "0"];

pub fn key() -> Uuid {
    KEY.parse().unwrap()
}

/// `galop`, with none of its variables set.
pub fn command(args: &[&str]) -> Command {
    let mut command = piped(GALOP);
    command.env_remove("GALOP_KEY").env_remove("GALOP_PARTITIONS").args(args);
    command
}

/// `galop serve` on free ports, with the usual key and partition count.
pub fn serve(directory: &Path, args: &[&str]) -> Command {
    let mut command = command(&["serve", "--key", KEY, "--partitions", "4", "--dir"]);
    command.arg(directory).args(FREE_PORTS).args(args);
    command
}

pub struct Served {
    pub process: Running,
    pub data: SocketAddr,
    pub admin: SocketAddr,
    pub http: Option<SocketAddr>,
    /// The log up to readiness.
    pub log: Vec<Value>,
    lines: Receiver<String>,
}

impl Served {
    pub fn start(command: &mut Command) -> Self {
        let mut process = command.args(["--log-format", "json"]).start();
        let (stderr, (sender, lines)) = (BufReader::new(process.0.stderr.take().unwrap()), channel());
        std::thread::spawn(move || stderr.lines().try_for_each(|line| sender.send(line.unwrap())));
        let mut log = Vec::<Value>::new();
        while log.last().is_none_or(|event| event["message"] != "serving") {
            let line =
                lines.recv_timeout(Duration::from_secs(60)).unwrap_or_else(|_| panic!("no start: {log:?}"));
            log.push(serde_json::from_str(&line).unwrap_or_else(|_| panic!("{line}")));
        }
        let address = |name: &str| log.last().unwrap()[name].as_str().map(|address| address.parse().unwrap());
        let (data, admin) = (address("address").unwrap(), address("admin_address").unwrap());
        Self { process, data, admin, http: address("http_address"), log, lines }
    }

    /// A plain-TCP node with every partition assigned.
    pub fn assigned(directory: &Path, args: &[&str]) -> Self {
        let node = Self::start(serve(directory, args).arg("--plain"));
        block_on(node.admin().assign(0..PARTITIONS)).unwrap();
        node
    }

    pub fn client(&self) -> Client {
        block_on(Options::new(key(), PARTITIONS).plain().connect(self.data)).unwrap()
    }

    pub fn admin(&self) -> AdminClient {
        block_on(Options::new(key(), PARTITIONS).plain().connect_admin(self.admin)).unwrap()
    }

    /// The whole response to a request with this head.
    pub fn http(&self, head: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(self.http.unwrap()).unwrap(), String::new());
        write!(stream, "{head}\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn get(&self, path: &str) -> String {
        let response = self.http(&format!("GET {path} HTTP/1.1"));
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// The warnings up to readiness.
    pub fn warnings(&self) -> impl Iterator<Item = &Value> {
        self.log.iter().filter(|event| event["level"] == "WARN")
    }

    /// Sends SIGTERM, expects exit code 0, and gives the whole log.
    pub fn stop(mut self) -> String {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM).unwrap();
        let code = self.process.0.wait().unwrap().code();
        let log: String = self.log.iter().map(Value::to_string).chain(self.lines).collect();
        assert_eq!(code, Some(0), "{log}");
        log
    }

    /// A figure from the process's `status` file, such as `VmHWM`.
    pub fn memory_bytes(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }
}
