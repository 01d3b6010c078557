//! `galop serve`.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use crate::cli::args::engine::EngineArgs;
use crate::cli::args::node::{identity, parse_seconds, trust_store};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::guards::refuse_brokers;
use crate::cli::log::KeepArgs;
use crate::cli::messages::Plain;
use crate::cli::output::{counted, printing, shell_quoted};
use crate::cli::service::{reachable, serve};
use crate::cli::units::{parse_size, partition_count};
use crate::cluster::{Cluster, StoreParameters};
use crate::node::config::Config;
use crate::node::{self, Node};
use crate::{Error, Uuid, log};

/// Run a storage node, in place of Waltz Storage or on its own
///
/// With Waltz's YAML file it does as Waltz would, and flags override the file. With nothing at all
/// it serves ./galop-data on loopback, and prints how to connect. SIGTERM and SIGINT stop it cleanly.
#[derive(Args)]
#[command(after_help = "Examples:
  galop serve
  galop serve waltz-storage.yml
  galop serve --dir /data --key 6b1f0c52-3d7e-4a89-b0c4-91e2a7d5f368 --partitions 8 --bind 0.0.0.0")]
pub(in crate::cli) struct ServeArgs {
    /// Waltz Storage's configuration
    #[arg(value_name = "FILE")]
    config: Option<PathBuf>,
    /// The store's directory [default: galop-data]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The cluster key, instead of asking ZooKeeper. With one, a new node has nothing assigned
    #[arg(long, value_name = "UUID", env = "GALOP_KEY", hide_env_values = true)]
    key: Option<Uuid>,
    /// The partition count [default: the store's, or 1 for a new one]
    #[arg(long, value_name = "N", env = "GALOP_PARTITIONS", value_parser = partition_count())]
    partitions: Option<u32>,
    /// Start a new segment once the last is longer than this [default: 1000000000]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    segment_size: Option<u64>,
    #[command(flatten)]
    keep: KeepArgs,
    /// The address or host name to listen on [default: 127.0.0.1; with FILE, this machine's name]
    #[arg(long, value_name = "ADDR")]
    bind: Option<String>,
    /// The data port; for any port, 0 takes a free one [default: 55280]
    #[arg(long)]
    port: Option<u16>,
    /// The admin port [default: 55281]
    #[arg(long, value_name = "PORT")]
    admin_port: Option<u16>,
    /// The port for health and metrics [default: 55282; with FILE, none]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Serve health and metrics on this port of 127.0.0.1 too, whatever the configuration says
    #[arg(long, value_name = "PORT", env = "GALOP_HEALTH_PORT")]
    health_port: Option<u16>,
    /// The node's key and certificate: JKS, PKCS#12 or PEM, with any password in GALOP_KEY_STORE_PASSWORD
    /// [default: self-signed]
    #[arg(long, value_name = "FILE")]
    key_store: Option<PathBuf>,
    /// Admit only clients with a certificate that this trusts. Any password is in GALOP_TRUST_STORE_PASSWORD
    #[arg(long, value_name = "FILE")]
    trust_store: Option<PathBuf>,
    /// Speak plain TCP instead of TLS, which Waltz's own programs cannot
    #[arg(long, conflicts_with_all = ["key_store", "trust_store"])]
    plain: bool,
    /// The largest request, and where a list reply stops [default: 1GiB; for a list, 64MiB]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    max_frame_size: Option<u64>,
    /// How much the large requests of all connections may take at once
    #[arg(long, value_name = "BYTES", value_parser = parse_size, default_value = "256MiB")]
    request_memory: u64,
    /// How many connections each port takes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..), default_value_t = 1024)]
    max_connections: u32,
    /// How long a new connection has to show the right key, and a large frame may stand still
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds, default_value = "10")]
    handshake_timeout: Duration,
    #[command(flatten)]
    engine: EngineArgs,
}

pub(in crate::cli) fn run(args: &ServeArgs) -> Outcome {
    serve(start(args), async |node| announce(args, node).await, async |node| node.close().await)
}

/// Logs what is being served, and may print how to connect. The node keeps serving even if stdout is closed.
async fn announce(args: &ServeArgs, node: &Node) {
    let store = node.store();
    tracing::info!(
        directory = &*store.directory().to_string_lossy(),
        partitions = store.partition_count(),
        address = %node.address(),
        admin_address = %node.admin_address(),
        http_address = node.http_address().map(tracing::field::display),
        io_mode = store.io_mode().to_string(),
        "serving"
    );
    if args.config.is_none() && args.key.is_none() {
        let _ = print_how_to_connect(args, node);
    }
    let Some(source) = args.key_source() else { return };
    for log in store.partitions() {
        if !log.status().await.is_ok_and(|status| !status.assigned) {
            return;
        }
    }
    tracing::warn!(
        "no partition is assigned, because {source} makes this a node of a cluster. Assign some with `galop admin \
         assign`, or start a new directory without it for a node of its own"
    );
}

async fn start(args: &ServeArgs) -> Outcome<Node> {
    if let Some(source) = args.key_source().or(args.config.as_ref().map(|_| "its configuration file"))
        && args.keep.over(log::Retention::new()).is_limited()
    {
        return Err(Failure::Usage(format!(
            "this node cannot have retention: {source} makes it a node of a Waltz cluster, whose servers read and \
             copy every replica from its first record"
        )));
    }
    let mut config = match &args.config {
        Some(path) if path.is_dir() => {
            return Err(Failure::Failed(format!(
                "{} is a directory, not a configuration file. To serve the store in it, pass it with --dir",
                path.display()
            )));
        }
        Some(path) => Config::read(path)?,
        None => Config {
            directory: Some("galop-data".into()),
            port: Some(55280),
            admin_port: Some(55281),
            http_port: Some(55282),
            ..Config::default()
        },
    };
    let directory =
        args.required(args.dir.clone().or(config.directory.take()), "storage.directory", "--dir")?;
    refuse_brokers(&directory)?;
    let mut options = node::Options::new()
        .port(args.required(args.port.or(config.port), "storage.port", "--port")?)
        .admin_port(args.required(
            args.admin_port.or(config.admin_port),
            "storage.admin.port",
            "--admin-port",
        )?)
        .plain(args.plain)
        .request_memory_bytes(args.request_memory as usize)
        .max_connections(args.max_connections as usize)
        .handshake_timeout(args.handshake_timeout);
    options =
        args.max_frame_size.into_iter().fold(options, |options, size| options.max_frame_bytes(size as usize));
    options = args.health_port.into_iter().fold(options, node::Options::health_port);
    if let Some(port) = args.http_port.or(config.http_port) {
        options = options.http_port(port);
    }
    if !args.plain {
        if let Some(path) = args.key_store.as_ref().or(config.key_store.path.as_ref()) {
            options = options.identity(identity(path, config.key_store.password.take())?);
        }
        if let Some(path) = args.trust_store.as_ref().or(config.trust_store.path.as_ref()) {
            options = options.trust(trust_store(path, config.trust_store.password.take())?);
        } else if let Some((key, line)) = &config.misspelt_trust_key {
            return Err(Failure::Failed(format!(
                "{}: line {line}: the key {key:?} is unknown and no trust store is set, so any client would be \
                 admitted. Write storage.ssl.trustStore.location, or remove the line",
                args.config_name()
            )));
        }
    } else if config.key_store.path.is_some() || config.trust_store.path.is_some() {
        tracing::warn!(
            "--plain overrides storage.ssl: nothing is encrypted, and no client's certificate is checked"
        );
    }
    let (options, store) = (options.bind(args.address()?), args.store(&config)?);

    let store = match (args.key, &args.config) {
        (Some(key), _) => store.key(key).assigned(false),
        (None, Some(_)) => match args.ask_zookeeper(&config).await? {
            Ok(StoreParameters { key, partitions }) => {
                store.key(key).partitions(args.partitions.unwrap_or(partitions)).assigned(false)
            }
            Err(down) => return start_alone(options.store(store.create(false)), &directory, &down).await,
        },
        (None, None) => store,
    };
    let node = options.store(store).open(directory).await?;
    if args.keep.is_given() && !args.is_in_cluster() {
        node.store().set_retention(args.keep.over(node.store().retention())).await?;
    }
    Ok(node)
}

/// Starts from the control file, since ZooKeeper is `down`.
async fn start_alone(options: node::Options, directory: &Path, down: &Error) -> Outcome<Node> {
    match options.open(directory).await {
        Err(none @ Error::NotFound { .. }) => Err(Failure::Failed(format!(
            "{down}; and there is {none} to take the cluster key from. Start ZooKeeper, or pass --key and --partitions"
        ))),
        opened => {
            tracing::warn!(cause = down.to_string(), "ZooKeeper is down: starting from the control file");
            Ok(opened?)
        }
    }
}

impl ServeArgs {
    fn config_name(&self) -> std::path::Display<'_> {
        self.config.as_deref().unwrap_or(Path::new("")).display()
    }

    fn required<T>(&self, value: Option<T>, key: &str, flag: &str) -> Outcome<T> {
        let file = self.config_name();
        value.ok_or_else(|| Failure::Failed(format!("{file}: {key} is missing; add it, or pass {flag}")))
    }

    fn is_in_cluster(&self) -> bool {
        self.key.is_some() || self.config.is_some()
    }

    /// Where the cluster key came from, if one was given. Messages name the source, because an environment
    /// variable is easily left over from another command.
    fn key_source(&self) -> Option<&'static str> {
        let exported = std::env::var("GALOP_KEY").ok().and_then(|key| key.parse().ok());
        self.key.map(|key| if exported == Some(key) { "GALOP_KEY in the environment" } else { "--key" })
    }

    fn store(&self, config: &Config) -> Outcome<log::Options> {
        let mut store = log::Options::new().engine(self.engine.start()?);
        // A standalone node gets its new retention limits only after it has started. A node in a cluster can
        // only have its limits removed.
        (store.is_in_cluster, store.defers_retention) = (self.is_in_cluster(), self.keep.is_given());
        let store = if self.is_in_cluster() { self.keep.apply(store) } else { store };
        let store = self.partitions.into_iter().fold(store, log::Options::partitions);
        let store =
            self.segment_size.or(config.segment_bytes).into_iter().fold(store, log::Options::segment_bytes);
        Ok(config.open_segments.into_iter().fold(store, log::Options::open_segments))
    }

    /// Reads the key and the partition count from ZooKeeper. The inner error means that ZooKeeper is
    /// unreachable.
    async fn ask_zookeeper(&self, config: &Config) -> Outcome<Result<StoreParameters, Error>> {
        const KEY_OPTIONS: &str = "--key or set GALOP_KEY";
        let servers = self.required(config.zookeeper.as_ref(), "zookeeper.connectString", KEY_OPTIONS)?;
        let root = self.required(config.cluster_root.as_ref(), "cluster.root", KEY_OPTIONS)?;
        let timeout = self.required(config.zookeeper_timeout, "zookeeper.sessionTimeout", KEY_OPTIONS)?;
        let timeout = timeout.clamp(Duration::from_secs(2), Duration::from_secs(10));
        match async { Cluster::connect(servers, root, timeout).await?.store().await }.await {
            Ok(store) => Ok(Ok(store)),
            Err(down @ Error::Network { .. }) => Ok(Err(down)),
            Err(error) => {
                Err(Failure::Failed(format!("{error}; check zookeeper.connectString and cluster.root")))
            }
        }
    }

    fn address(&self) -> Outcome<IpAddr> {
        let host = match (&self.bind, &self.config) {
            (Some(host), _) => host.trim_matches(['[', ']']).to_owned(),
            (None, Some(_)) => rustix::system::uname().nodename().to_string_lossy().into_owned(),
            (None, None) => return Ok(Ipv4Addr::LOCALHOST.into()),
        };
        // As in Java, IPv4 comes first.
        let found =
            (host.as_str(), 0).to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let unknown =
            || Failure::Failed(format!("the host name {host:?} has no address: pass one with --bind"));
        found.map(|address| address.ip()).ok_or_else(unknown)
    }
}

fn print_how_to_connect(args: &ServeArgs, node: &Node) -> Outcome {
    let store = node.store();
    let security = match node.certificate_path() {
        Some(path) => format!("--trust-store {}", shell_quoted(path)),
        None if args.plain => "--plain".to_owned(),
        None => "--trust-store FILE".to_owned(),
    };
    let identity = if args.trust_store.is_some() { " --key-store FILE" } else { "" };
    let common =
        format!("--key {} --partitions {} {security}{identity}", store.key(), store.partition_count());
    printing(|out| {
        let partitions = counted(store.partition_count().into(), "partition");
        writeln!(out, "Serving {partitions} from {}. To connect:\n", Plain(store.directory().display()))?;
        writeln!(out, "  galop admin list --node {} {common}", reachable(node.admin_address()))?;
        writeln!(
            out,
            "  galop load --node {} --admin-port {} {common}",
            reachable(node.address()),
            node.admin_address().port()
        )?;
        node.http_address()
            .map(reachable)
            .map_or(Ok(()), |address| Ok(writeln!(out, "  curl http://{address}/health")?))
    })
}
