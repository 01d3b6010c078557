//! A `galop serve` process on loopback.

use std::path::Path;
use std::process::Command;

use galop::Uuid;
use galop::client::{Client, Options};
use galop_compare::Result;
use galop_compare::process::Process;

pub struct Node {
    pub process: Process,
    pub key: Uuid,
    options: Options,
    partitions: u32,
    data: String,
    admin: String,
}

impl Node {
    pub fn start(galop: &Path, directory: &Path, partitions: u32) -> Result<Self> {
        let key = Uuid::new_v4();
        let mut command = Command::new(galop);
        command.args([
            "serve",
            "--port",
            "0",
            "--admin-port",
            "0",
            "--http-port",
            "0",
            "--segment-size",
            "64MiB",
        ]);
        command.args(["--key", &key.to_string(), "--partitions", &partitions.to_string(), "--dir"]);
        let (process, serving) = Process::galop(command.arg(directory))?;
        let address = |name: &str| serving[name].as_str().map(str::to_owned).ok_or("an address is missing");
        let (data, admin) = (address("address")?, address("admin_address")?);
        Ok(Self { process, key, options: Options::new(key, partitions).insecure(), partitions, data, admin })
    }

    pub async fn connect(&self) -> Result<Client> {
        self.options.connect_admin(&self.admin).await?.assign(0..self.partitions).await?;
        Ok(self.options.connect(&self.data).await?)
    }

    /// The data port.
    pub fn port(&self) -> Result<&str> {
        Ok(self.data.rsplit_once(':').ok_or("the address has no port")?.1)
    }
}
