//! A `galop serve` process on loopback.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use galop::Uuid;
use galop::client::{Client, Options};
use galop_compare::Result;

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

pub struct Node {
    process: Process,
    pub key: Uuid,
    options: Options,
    partitions: u32,
    data: String,
    admin: String,
}

impl Node {
    pub fn start(galop: &Path, directory: &Path, partitions: u32) -> Result<Self> {
        let key = Uuid::new_v4();
        let process = Command::new(galop)
            .args([
                "serve",
                "--log-format",
                "json",
                "--port",
                "0",
                "--admin-port",
                "0",
                "--http-port",
                "0",
                "--segment-size",
                "64MiB",
            ])
            .args(["--key", &key.to_string(), "--partitions", &partitions.to_string(), "--dir"])
            .arg(directory)
            .stderr(Stdio::piped())
            .spawn()?;
        let options = Options::new(key, partitions).insecure();
        let mut node = Self {
            process: Process(process),
            key,
            options,
            partitions,
            data: String::new(),
            admin: String::new(),
        };
        for line in BufReader::new(node.process.0.stderr.take().ok_or("no pipe")?).lines() {
            let event: serde_json::Value = serde_json::from_str(line.as_ref().map_err(ToString::to_string)?)
                .map_err(|_| format!("{line:?}"))?;
            if let (Some(data), Some(admin)) = (event["address"].as_str(), event["admin_address"].as_str()) {
                (node.data, node.admin) = (data.to_owned(), admin.to_owned());
                return Ok(node);
            }
        }
        Err("the node did not start".into())
    }

    pub async fn connect(&self) -> Result<Client> {
        self.options.connect_admin(&self.admin).await?.assign(0..self.partitions).await?;
        Ok(self.options.connect(&self.data).await?)
    }

    /// The data port.
    pub fn port(&self) -> Result<&str> {
        Ok(self.data.rsplit_once(':').ok_or("the address has no port")?.1)
    }

    /// The most memory that it has had resident.
    pub fn peak_mebibytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(peak.ok_or("no VmHWM")?.parse::<f64>()? / 1024.0)
    }

    /// The time that its present threads have spent on a CPU.
    pub fn cpu_microseconds(&self) -> Result<f64> {
        let mut nanoseconds = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.process.0.id()))? {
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
