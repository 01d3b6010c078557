//! One member of the cluster.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use galop::raft::LogStore;
use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, Raft, RaftNetwork, RaftNetworkFactory, SnapshotPolicy};
use serde::de::DeserializeOwned;
use tokio::net::{TcpListener, TcpStream};

use crate::machine::Machine;
use crate::protocol::{Config, Request, Result, address_file, call, receive, send};

pub async fn run(id: u64, directory: &Path) -> Result<()> {
    // The parent holds our stdin, so we end when it does.
    std::thread::spawn(|| {
        let _ = std::io::stdin().read_line(&mut String::new());
        std::process::exit(0)
    });

    let log = LogStore::open(directory.join(id.to_string())).await?;
    // Snapshots are not durable here, so the log must never be purged.
    let config = openraft::Config {
        heartbeat_interval: 200,
        election_timeout_min: 600,
        election_timeout_max: 1200,
        snapshot_policy: SnapshotPolicy::Never,
        ..Default::default()
    };
    let (network, machine) = (Link { directory: directory.to_owned(), target: id }, Machine::default());
    let raft = Raft::new(id, config.validate()?.into(), network, log, machine.clone()).await?;
    if !raft.is_initialized().await? {
        raft.initialize(BTreeSet::from([1, 2, 3])).await?;
    }

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    std::fs::write(address_file(directory, id), listener.local_addr()?.to_string())?;
    loop {
        tokio::spawn(answer(listener.accept().await?.0, raft.clone(), machine.clone()));
    }
}

async fn answer(mut stream: TcpStream, raft: Raft<Config>, machine: Machine) -> std::io::Result<()> {
    match receive(&mut stream).await? {
        Request::Append(request) => send(&mut stream, &raft.append_entries(request).await).await,
        Request::Snapshot(request) => send(&mut stream, &raft.install_snapshot(request).await).await,
        Request::Vote(request) => send(&mut stream, &raft.vote(request).await).await,
        Request::Write(line) => {
            send(&mut stream, &raft.client_write(line).await.is_ok().then_some(true)).await
        }
        Request::Read => {
            let lines =
                raft.ensure_linearizable().await.is_ok().then(|| machine.0.lock().unwrap().lines.clone());
            send(&mut stream, &lines).await
        }
    }
}

/// The way to one other node.
struct Link {
    directory: PathBuf,
    target: u64,
}

type Answer<T, E = openraft::error::Infallible> =
    std::result::Result<T, RPCError<u64, EmptyNode, RaftError<u64, E>>>;

impl Link {
    async fn call<T: DeserializeOwned, E: std::error::Error + DeserializeOwned>(
        &self,
        request: Request,
    ) -> Answer<T, E> {
        let answer: std::result::Result<T, RaftError<u64, E>> =
            call(&self.directory, self.target, &request).await.map_err(|cause| Unreachable::new(&cause))?;
        Ok(answer.map_err(|error| RemoteError::new(self.target, error))?)
    }
}

impl RaftNetworkFactory<Config> for Link {
    type Network = Self;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Self {
        Self { directory: self.directory.clone(), target }
    }
}

impl RaftNetwork<Config> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Config>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<u64>> {
        self.call(Request::Append(request)).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Config>,
        _: RPCOption,
    ) -> Answer<InstallSnapshotResponse<u64>, InstallSnapshotError> {
        self.call(Request::Snapshot(request)).await
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Answer<VoteResponse<u64>> {
        self.call(Request::Vote(request)).await
    }
}
