//! A Waltz cluster's metadata, in ZooKeeper.

use std::fmt;
use std::io;
use std::time::Duration;

use bytes::Buf;
use uuid::Uuid;

use crate::error::{Error, Result};

/// The first byte of every value.
const VERSION: u8 = 1;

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
        let connecting = zookeeper_client::Client::connector().with_session_timeout(timeout).connect(servers);
        let client = within(servers, timeout, connecting).await?.map_err(|cause| failed(servers, cause))?;
        Ok(Self { client, servers: servers.to_owned(), root: root.trim_end_matches('/').to_owned(), timeout })
    }

    /// The cluster's key and partition count.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if no cluster has been created under the root.
    pub async fn store(&self) -> Result<StoreParameters> {
        let (servers, path) = (&self.servers, format!("{}/store", self.root));
        let value = match within(servers, self.timeout, self.client.get_data(&path)).await? {
            Ok((value, _)) => value,
            Err(zookeeper_client::Error::NoNode) => Vec::new(),
            Err(cause) => return Err(failed(servers, cause)),
        };
        StoreParameters::decode(&value).ok_or_else(|| {
            Error::invalid(format!(
                "ZooKeeper at {servers} holds no Waltz cluster's key and partition count at {path}"
            ))
        })
    }
}

impl StoreParameters {
    fn decode(value: &[u8]) -> Option<Self> {
        let mut fields = value.strip_prefix(&[VERSION])?;
        let key = Uuid::from_u128(fields.try_get_u128().ok()?);
        let partitions = u32::try_from(fields.try_get_i32().ok()?).ok()?;
        fields.is_empty().then_some(Self { key, partitions })
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_value_of_version_one_is_read() {
        let value = [&[1][..], &[7; 16], &[0, 0, 1, 0]].concat();
        let expected = StoreParameters { key: Uuid::from_bytes([7; 16]), partitions: 256 };
        assert_eq!(StoreParameters::decode(&value), Some(expected));
        for wrong in [&value[..20], &value[1..], &[&value[..], &[0]].concat(), &[]] {
            assert_eq!(StoreParameters::decode(wrong), None);
        }
    }
}
