//! Starting and killing the nodes, and being their client.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use crate::protocol::{Request, Result, address_file, call};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Cluster {
    program: PathBuf,
    directory: PathBuf,
    nodes: BTreeMap<u64, Child>,
}

impl Cluster {
    pub fn start(program: &Path, directory: &Path) -> Result<Self> {
        let mut cluster =
            Self { program: program.to_owned(), directory: directory.to_owned(), nodes: BTreeMap::new() };
        (1..=3).try_for_each(|id| cluster.restart(id))?;
        Ok(cluster)
    }

    pub fn restart(&mut self, id: u64) -> Result<()> {
        self.kill(id);
        let node = Command::new(&self.program)
            .args(["node", &id.to_string()])
            .arg(&self.directory)
            .stdin(Stdio::piped())
            .spawn()?;
        self.nodes.insert(id, node);
        Ok(())
    }

    /// With SIGKILL.
    pub fn kill(&mut self, id: u64) {
        // Its port may soon be another program's.
        let _ = std::fs::remove_file(address_file(&self.directory, id));
        if let Some(mut node) = self.nodes.remove(&id) {
            let _ = node.kill().and_then(|()| node.wait());
        }
    }

    /// Commits `line`, more than once if an answer is lost, and returns the leader.
    pub async fn write(&self, line: &str) -> Result<u64> {
        Ok(self.ask_leader::<bool>(Request::Write(line.to_owned())).await?.0)
    }

    pub async fn read(&self) -> Result<Vec<String>> {
        Ok(self.ask_leader(Request::Read).await?.1)
    }

    async fn ask_leader<T: DeserializeOwned>(&self, request: Request) -> Result<(u64, T)> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            for &id in self.nodes.keys() {
                if let Ok(Ok(Some(answer))) =
                    tokio::time::timeout(PATIENCE / 10, call(&self.directory, id, &request)).await
                {
                    return Ok((id, answer));
                }
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Err("the cluster has no leader".into())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        (1..=3).for_each(|id| self.kill(id));
    }
}
