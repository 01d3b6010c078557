//! Three openraft processes on loopback, each with a galop log. The leader is killed half-way.
//!
//! `cargo run --features openraft --example raft_cluster [DIR]`

mod cluster;
mod machine;
mod node;
mod protocol;

use std::path::Path;

use cluster::Cluster;
use protocol::Result;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    if let [role, id, directory] = &args[..]
        && role == "node"
    {
        return node::run(id.parse()?, Path::new(directory)).await;
    }

    let directory = args.first().map_or("galop-data/raft", String::as_str);
    let mut cluster = Cluster::start(&std::env::current_exe()?, Path::new(directory))?;
    let leader = cluster.write("before the crash").await?;
    println!("node {leader} committed a line; killing it");
    cluster.kill(leader);
    println!("node {} committed the next", cluster.write("after the crash").await?);
    cluster.restart(leader)?;
    println!("the log holds {:?}", cluster.read().await?);
    Ok(())
}
