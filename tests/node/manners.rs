//! Signals, retention, and the mistakes that are easily made with a node.

use galop::log::Inspector;
use galop::{TransactionId, block_on};
use rustix::process::Signal;

use crate::common::{Run, galop, on_terminal, scratch, signal};
use crate::served::{FREE_PORTS, KEY, Served, command, serve};

/// `galop ARGS…` against the node that has this `port`.
fn tool(args: &[&str], port: std::net::SocketAddr) -> std::process::Command {
    let mut tool = command(args);
    tool.args(["--plain", "--key", KEY, "--partitions", "4", "--node", &port.to_string()]);
    tool
}

#[test]
fn a_node_serves_on_after_sighup() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    signal(&node.process, Signal::HUP);
    block_on(node.client().session(0, None).append(TransactionId(0), ["after"])).unwrap();
    assert!(node.stop().contains("SIGHUP changes nothing"));
}

#[test]
fn an_exported_key_is_named_as_the_reason_why_nothing_is_assigned() {
    let directory = scratch();
    let node = Served::start(
        command(&["serve", "--dir"]).arg(directory.path()).args(FREE_PORTS).env("GALOP_KEY", KEY),
    );
    assert!(node.stop().contains("no partition is assigned, because GALOP_KEY in the environment"));
}

#[test]
fn a_client_on_the_wrong_port_is_told_so() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    tool(&["admin", "list"], node.data).run().exits(1).says("this is the node's data port");
    let admin_port = node.admin.port().to_string();
    tool(&["load", "--admin-port", &admin_port], node.admin)
        .run()
        .exits(1)
        .says("this is the node's admin port");
    let (code, shown) = on_terminal(tool(&["admin", "list"], node.admin), "");
    assert!(code == Some(0) && shown.lines().all(|line| line.len() <= 80), "{shown}");
}

#[test]
fn an_interrupted_load_prints_its_results_within_80_columns() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let admin_port = node.admin.port().to_string();
    let mut running = tool(&["load", "--seconds", "600", "--admin-port", &admin_port], node.data).start();
    while block_on(node.admin().partitions()).unwrap()[0].last_id.is_none() {}
    signal(&running, Signal::TERM);
    let results = std::io::read_to_string(running.0.stdout.take().unwrap()).unwrap();
    assert!(results.lines().any(|line| line.starts_with("append")), "{results}");
    assert!(results.lines().all(|line| line.chars().count() <= 80), "{results}");
}

#[test]
fn only_a_node_of_its_own_takes_retention() {
    let directory = scratch();
    serve(directory.path(), &["--keep-age", "7d"])
        .run()
        .exits(2)
        .says("--key makes it a node of a Waltz cluster");
    let mut alone = command(&["serve", "--keep-age", "7d", "--partitions", "4", "--dir"]);
    Served::start(alone.arg(directory.path()).args(FREE_PORTS)).stop();
    let files = Inspector::open(directory.path()).unwrap();
    assert_eq!(files.retention().unwrap().age.unwrap().as_secs(), 7 * 86_400);

    let mut member = command(&["serve", "--key", &files.key().to_string(), "--dir"]);
    member.arg(directory.path()).args(FREE_PORTS);
    member.run().exits(1).says("cannot have retention").says("--keep-age none");
    galop("configure", directory.path(), &["--keep-age", "none"]).run().exits(0);
    Served::start(&mut member).stop();
}
