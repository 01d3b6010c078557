//! One request and one reply per connection, each a line of JSON.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use openraft::raft::{AppendEntriesRequest, InstallSnapshotRequest, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

openraft::declare_raft_types!(pub Config: D = String, R = (), Node = openraft::EmptyNode);

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(AppendEntriesRequest<Config>),
    Snapshot(InstallSnapshotRequest<Config>),
    Vote(VoteRequest<u64>),
    /// Answered with whether the line is committed.
    Write(String),
    /// Answered with every committed line, by the leader only.
    Read,
}

/// The file in which a node leaves its address for the others.
pub fn address_file(directory: &Path, id: u64) -> PathBuf {
    directory.join(format!("{id}.address"))
}

pub async fn send(stream: &mut TcpStream, message: &impl Serialize) -> std::io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes()).await
}

pub async fn receive<T: DeserializeOwned>(stream: &mut TcpStream) -> std::io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).await?;
    Ok(serde_json::from_str(&line)?)
}

pub async fn call<T: DeserializeOwned>(directory: &Path, id: u64, request: &Request) -> std::io::Result<T> {
    let mut stream = TcpStream::connect(std::fs::read_to_string(address_file(directory, id))?).await?;
    send(&mut stream, request).await?;
    receive(&mut stream).await
}
