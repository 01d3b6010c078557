//! A Waltz cluster's metadata, in ZooKeeper.
//!
//! ```no_run
//! # async fn example() -> galop::Result<()> {
//! use std::time::Duration;
//!
//! let cluster = galop::cluster::Cluster::connect("zk1:2181", "/waltz", Duration::from_secs(30)).await?;
//! cluster
//!     .edit(|layout| {
//!         layout.add_node("storage4:55280", 55281, 0)?;
//!         layout.assign("storage4:55280", 0..8)
//!     })
//!     .await?;
//! # Ok(())
//! # }
//! ```

mod layout;
mod sync;
mod znode;

use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use uuid::Uuid;
use zookeeper_client::{Acls, CreateMode};

pub use self::layout::{Layout, Member};
pub use self::sync::Drift;
use crate::error::{Error, Result};

const STORE: &str = "store";
const ASSIGNMENTS: &str = "store/assignment";
const GROUPS: &str = "store/group";
const ADMIN_PORTS: &str = "store/connection";
/// Waltz's tool holds this ephemeral znode while it edits.
const LOCK: &str = "store/adminLock";

/// A session with the ZooKeeper of one Waltz cluster. It needs a tokio runtime.
#[derive(Clone)]
pub struct Cluster {
    client: zookeeper_client::Client,
    servers: String,
    root: String,
    timeout: Duration,
}

/// What every storage node of a cluster must agree on.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreParameters {
    /// The cluster key.
    pub key: Uuid,
    /// How many partitions there are.
    pub partitions: u32,
}

impl Cluster {
    /// Connects to `servers`, such as `zk1:2181,zk2:2181/chroot`, for the cluster under `root`.
    /// `timeout` bounds this and each later call.
    ///
    /// # Errors
    /// [`Error::Network`] if ZooKeeper is out of reach, and [`Error::InvalidInput`] if `servers` is malformed.
    pub async fn connect(servers: &str, root: &str, timeout: Duration) -> Result<Self> {
        // The ZooKeeper that Waltz ships knows none of the later requests.
        let connector = zookeeper_client::Client::connector().with_server_version(3, 4, 0);
        let tidied = tidy(servers);
        let connecting = connector.with_session_timeout(timeout).connect(&tidied);
        let client = within(servers, timeout, connecting).await?.map_err(|cause| failed(servers, cause))?;
        Ok(Self { client, servers: servers.to_owned(), root: root.trim_end_matches('/').to_owned(), timeout })
    }

    /// The cluster's key and partition count.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if no cluster has been created under the root.
    pub async fn store(&self) -> Result<StoreParameters> {
        Ok(self.read(STORE, "key and partition count", znode::decode_store).await?.0)
    }

    /// The cluster's storage nodes.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if a znode is missing or malformed.
    pub async fn layout(&self) -> Result<Layout> {
        Ok(self.read_layout().await?.0)
    }

    /// Applies `change` to the layout, and stores the result in one transaction. If someone else
    /// edits the cluster meanwhile, nothing is stored and `change` is called again on their layout.
    ///
    /// # Errors
    /// Those of `change`, after which nothing is stored. [`Error::Network`] if others keep the cluster
    /// busy until the timeout, or if the connection fails; the edit may then have been stored.
    pub async fn edit(&self, mut change: impl FnMut(&mut Layout) -> Result<()>) -> Result<()> {
        let start = Instant::now();
        loop {
            // Under the lock the layout may be half written, and is no ground for a refusal.
            if self.call(self.client.check_stat(&self.path(LOCK))).await?.is_none() {
                let (old, versions) = self.read_layout().await?;
                let mut new = old.clone();
                change(&mut new)?;
                if self.call(self.write_layout(&old, &new, versions)).await? {
                    return Ok(());
                }
            }
            if start.elapsed() >= self.timeout {
                let cause = format!("others hold {} or keep editing; nothing was changed", self.path(LOCK));
                let cause = io::Error::new(io::ErrorKind::TimedOut, cause);
                return Err(Error::network("edit the cluster in ZooKeeper at", &self.servers, cause));
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(10..100))).await;
        }
    }

    /// The layout, and the versions of its three znodes.
    async fn read_layout(&self) -> Result<(Layout, [i32; 3])> {
        // The server that we talk to may be behind its leader.
        self.call(self.client.sync(&self.path(STORE))).await?;
        let store = self.store().await?;
        let (assignments, first) = self.read(ASSIGNMENTS, "replica assignments", znode::decode_table).await?;
        let (groups, second) = self.read(GROUPS, "groups", znode::decode_table).await?;
        let (admin_ports, third) = self.read(ADMIN_PORTS, "admin ports", znode::decode_table).await?;
        Ok((Layout { store, assignments, groups, admin_ports }, [first, second, third]))
    }

    /// False if another edit came first or is under way.
    async fn write_layout(&self, old: &Layout, new: &Layout, versions: [i32; 3]) -> ZooKeeperResult<bool> {
        use zookeeper_client::Error::{BadVersion, NodeExists};
        // The rules depend on all three, so a value that stays the same has its version checked too.
        let values = [
            (
                ASSIGNMENTS,
                (new.assignments != old.assignments).then(|| znode::encode_table(&new.assignments)),
            ),
            (GROUPS, (new.groups != old.groups).then(|| znode::encode_table(&new.groups))),
            (
                ADMIN_PORTS,
                (new.admin_ports != old.admin_ports).then(|| znode::encode_table(&new.admin_ports)),
            ),
        ];
        let mut transaction = self.client.new_multi_writer();
        for ((name, value), version) in values.into_iter().zip(versions) {
            match value {
                Some(value) => transaction.add_set_data(&self.path(name), &value, Some(version))?,
                None => transaction.add_check_version(&self.path(name), version)?,
            }
        }
        // The lock excludes Waltz's tool. Within a transaction, the client would create it in a way that
        // ZooKeeper 3.4 does not know.
        let path = self.path(LOCK);
        let lock = match self
            .client
            .create(&path, &[], &CreateMode::Ephemeral.with_acls(Acls::anyone_all()))
            .await
        {
            Err(NodeExists) => return Ok(false),
            created => created.map(|_| Lock { client: &self.client, path: &path })?,
        };
        let committed = transaction.commit().await.map_err(zookeeper_client::Error::from);
        drop(lock);
        // Requests are served in order, so after this one the lock is gone. If it fails, the session's end frees it.
        let _ = self.client.check_stat(&path).await;
        match committed {
            Ok(_) => Ok(true),
            Err(BadVersion) => Ok(false),
            Err(cause) => Err(cause),
        }
    }

    /// A znode's value and version.
    async fn read<T>(&self, name: &str, what: &str, decode: fn(&[u8]) -> Option<T>) -> Result<(T, i32)> {
        let (servers, path) = (&self.servers, self.path(name));
        let found = match within(servers, self.timeout, self.client.get_data(&path)).await? {
            Ok((value, stat)) => decode(&value).map(|value| (value, stat.version)).ok_or("is malformed"),
            Err(zookeeper_client::Error::NoNode) => Err("does not exist"),
            Err(cause) => return Err(failed(servers, cause)),
        };
        found.map_err(|fault| {
            Error::invalid(format!("ZooKeeper at {servers} holds no Waltz cluster's {what}: {path} {fault}"))
        })
    }

    async fn call<T>(&self, call: impl Future<Output = ZooKeeperResult<T>>) -> Result<T> {
        within(&self.servers, self.timeout, call).await?.map_err(|cause| failed(&self.servers, cause))
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }
}

/// Releases the lock on edits, also when its edit is dropped half way.
struct Lock<'a> {
    client: &'a zookeeper_client::Client,
    path: &'a str,
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // The client sends a request when it is made, whether or not anyone awaits the answer.
        drop(self.client.delete(self.path, None));
    }
}

/// A connect string without the spaces and empty entries that Java's client passes over.
fn tidy(servers: &str) -> String {
    let (list, chroot) = servers.split_at(servers.find('/').unwrap_or(servers.len()));
    let hosts: Vec<_> = list.split(',').map(str::trim).filter(|host| !host.is_empty()).collect();
    hosts.join(",") + chroot.trim_end()
}

type ZooKeeperResult<T> = Result<T, zookeeper_client::Error>;

async fn within<T>(servers: &str, timeout: Duration, call: impl Future<Output = T>) -> Result<T> {
    let silence = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {timeout:?}"));
    tokio::time::timeout(timeout, call).await.map_err(|late| Error::network(REACH, servers, silence(late)))
}

const REACH: &str = "reach ZooKeeper at";

fn failed(servers: &str, cause: zookeeper_client::Error) -> Error {
    use zookeeper_client::Error::{BadArguments, NoAuth};
    match cause {
        BadArguments(_) | NoAuth => Error::invalid(format!("cannot use ZooKeeper at {servers}: {cause}")),
        cause => Error::network(REACH, servers, io::Error::other(cause)),
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("servers", &self.servers)
            .field("root", &self.root)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for StoreParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The key is the cluster's credential, so it is left out.
        f.debug_struct("StoreParameters").field("partitions", &self.partitions).finish_non_exhaustive()
    }
}
