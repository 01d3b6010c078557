//! A running node.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use super::budget::Budget;
use super::certificate;
use super::front::{Front, Purpose};
use super::metrics::{Commits, Metrics};
use super::options::Options;
use super::service::Service;
use crate::error::{Error, Result};
use crate::log::Store;
use crate::net::tls;
use crate::wire::{DEFAULT_FRAME_BYTES, Port};

const BACKLOG: i32 = 1024;

/// A storage node that is serving. Dropping the last handle stops it without waiting; call
/// [`close`](Self::close) to see it finish.
#[derive(Clone)]
pub struct Node {
    store: Store,
    /// Every task that serves holds a receiver.
    stop: watch::Sender<bool>,
    address: SocketAddr,
    admin_address: SocketAddr,
    http_address: Option<SocketAddr>,
    certificate_path: Option<PathBuf>,
}

impl Node {
    pub(super) async fn start(options: &Options, directory: &Path) -> Result<Self> {
        let commits = Arc::new(Commits::new());
        let mut opening =
            options.store.clone().max_record_bytes(options.frame_limit_bytes()).observer(commits.clone());
        // The key in the files lets anyone who can read it delete partitions.
        opening.is_private = true;
        opening.is_node = true;
        opening.is_in_cluster |= opening.suit_a_cluster();
        let store = opening.open(directory).await?;
        let started = Self::serve(options, store.clone(), commits);
        if started.is_err() {
            // The failure to start is the one worth telling.
            let _ = store.close().await;
        }
        started
    }

    fn serve(options: &Options, store: Store, commits: Arc<Commits>) -> Result<Self> {
        let (identity, certificate_path) = match &options.identity {
            None if !options.plain => {
                certificate::self_signed(store.directory()).map(|(identity, path)| (Some(identity), path))?
            }
            identity => (identity.clone(), None),
        };
        let tls = identity.map(|identity| tls::server(&identity, options.trust.as_ref())).transpose()?;

        let mut listeners = Vec::new();
        let mut open = |purpose, address: IpAddr, port| {
            let wanted = SocketAddr::new(address, port);
            let (listener, address) =
                listen(wanted).map_err(|cause| Error::network("listen on", wanted, cause))?;
            listeners.push((purpose, listener));
            Ok::<_, Error>(address)
        };
        let address = open(Purpose::Storage(Port::Data), options.bind, options.port)?;
        let admin_address = open(Purpose::Storage(Port::Admin), options.bind, options.admin_port)?;
        let http_address =
            options.http_port.map(|port| open(Purpose::Http, options.bind, port)).transpose()?;
        options.health_port.map(|port| open(Purpose::Http, Ipv4Addr::LOCALHOST.into(), port)).transpose()?;

        let (stop, stopping) = watch::channel(false);
        let metrics = Metrics::new(commits, store.partition_count());
        let front = Front {
            service: Arc::new(Service {
                store: store.clone(),
                metrics,
                max_frame_bytes: options.frame_limit_bytes(),
                max_list_bytes: options.max_frame_bytes.unwrap_or(DEFAULT_FRAME_BYTES),
                budget: Budget::new(options.request_memory_bytes, options.handshake_timeout),
                oversized: Default::default(),
            }),
            tls: tls.map(Into::into),
            max_connections: options.max_connections,
            handshake_timeout: options.handshake_timeout,
            stopping,
        };
        front.start(listeners).map_err(|cause| Error::network("listen on", address, cause))?;
        Ok(Self { store, stop, address, admin_address, http_address, certificate_path })
    }

    /// Where the data port listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where the admin port listens.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// Where HTTP listens, if it does.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// The PEM file that clients can [trust](crate::client::Options::trust), if the node signed its
    /// own certificate.
    pub fn certificate_path(&self) -> Option<&Path> {
        self.certificate_path.as_deref()
    }

    /// The store that it serves.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Closes the ports, answers the requests that it has taken, and closes the store. A client that
    /// does not read is given five seconds.
    ///
    /// # Errors
    /// As [`Store::close`].
    pub async fn close(&self) -> Result<()> {
        self.stop.send_replace(true);
        self.stop.closed().await;
        self.store.close().await
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("store", &self.store)
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from(socket);
    let address = listener.local_addr()?;
    Ok((listener, address))
}
