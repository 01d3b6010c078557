//! Servers in processes of their own, on loopback.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::Result;
use crate::stats::Spread;

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Starts one of galop's servers with JSON logs, and returns the event that has its addresses.
    pub fn galop(command: &mut Command) -> Result<(Self, serde_json::Value)> {
        let mut process = Self(
            command.args(["--log-format", "json"]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?,
        );
        let mut lines = BufReader::new(process.0.stderr.take().ok_or("no pipe")?).lines();
        while let Some(line) = lines.next().transpose()? {
            let event: serde_json::Value = serde_json::from_str(&line).map_err(|_| line)?;
            if event["address"].is_string() {
                std::thread::spawn(move || lines.count());
                return Ok((process, event));
            }
        }
        Err("galop did not start".into())
    }

    /// Starts Redis, syncing before every reply, and returns its port.
    pub fn redis(directory: &Path) -> Result<(Self, u16)> {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", ""]).arg("--dir").arg(directory);
        command.args([
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
            "--auto-aof-rewrite-percentage",
            "0",
        ]);
        Self::on_free_port(command)
    }

    /// Starts NATS with JetStream, syncing before every reply, and returns its port.
    pub fn nats(directory: &Path) -> Result<(Self, u16)> {
        let (config, store) = (directory.join("nats.conf"), directory.join("nats"));
        std::fs::write(&config, format!("jetstream {{ store_dir: {store:?}, sync_interval: always }}\n"))?;
        let mut command = Command::new("nats-server");
        command.args(["--addr", "127.0.0.1", "--config"]).arg(config).stderr(Stdio::null());
        Self::on_free_port(command)
    }

    fn on_free_port(mut command: Command) -> Result<(Self, u16)> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let process = Self(command.args(["--port", &port.to_string()]).stdout(Stdio::null()).spawn()?);
        for _ in 0..100 {
            std::thread::sleep(Duration::from_millis(50));
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return Ok((process, port));
            }
        }
        Err(format!("{:?} did not start", command.get_program()).into())
    }

    /// The most memory that it has had resident, and the CPU time that it takes when it is left alone.
    pub fn footprint(&self) -> Result<[(&'static str, Spread); 2]> {
        const IDLE: Duration = Duration::from_secs(5);
        // Spare threads end after ten seconds, and would take their time out of the sum.
        std::thread::sleep(Duration::from_secs(11));
        let before = self.cpu_microseconds()?;
        std::thread::sleep(IDLE);
        let idle = (self.cpu_microseconds()? - before) / IDLE.as_secs_f64();
        Ok([
            ("peak MiB", Spread::of(&[self.peak_mebibytes()?])),
            ("idle CPU, µs per second", Spread::of(&[idle])),
        ])
    }

    fn peak_mebibytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(peak.ok_or("no VmHWM")?.parse::<f64>()? / 1024.0)
    }

    /// The time that its present threads have spent on a CPU.
    fn cpu_microseconds(&self) -> Result<f64> {
        let mut nanoseconds = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let times = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += times.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(nanoseconds as f64 / 1000.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
