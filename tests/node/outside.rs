//! Tests that need Java's `keytool` or a ZooKeeper. `.ci/outside/node.sh` runs them.

use std::path::Path;

use galop::block_on;
use galop::client::{Identity, Options, TrustStore};
use zookeeper_client::{Acls, CreateMode};

use crate::common::{Run, piped, scratch};
use crate::config::serve_file;
use crate::served::{KEY, PARTITIONS, Served, key};
use crate::tls::admits;

const PORTS: &str = "storage.directory: data\nstorage.port: 0\nstorage.admin.port: 0\n";
/// Unquoted in YAML, it could pass for a number.
const PASSWORD: &str = "0070070";

fn keytool(home: &Path, kind: &str, store: &str, args: &str) {
    let mut keytool = piped("keytool");
    keytool.args(["-J-XX:TieredStopAtLevel=1", "-noprompt", "-storetype", kind, "-keystore", store]);
    keytool
        .args(["-storepass", PASSWORD, "-keypass", PASSWORD])
        .args(args.split(' '))
        .current_dir(home)
        .run()
        .exits(0);
}

/// The node's key is signed by an authority. The client's is self-signed, and trusted as it is.
fn mutual_tls(kind: &str, [usual, clients]: [&str; 2]) {
    let home = scratch();
    let keytool = |store, args: &str| keytool(home.path(), kind, store, args);
    for (name, extension) in [("ca", " -ext bc:c"), ("node", ""), ("client", ""), ("stranger", "")] {
        let algorithm = if name == "client" { clients } else { usual };
        keytool(name, &format!("-genkeypair -alias {name} -keyalg {algorithm} -dname CN={name}{extension}"));
    }
    keytool("ca", "-exportcert -alias ca -file ca.der");
    keytool("node", "-certreq -alias node -file node.csr");
    keytool("ca", "-gencert -alias ca -infile node.csr -outfile node.der -ext san=ip:127.0.0.1");
    keytool("node", "-importcert -alias ca -file ca.der");
    keytool("node", "-importcert -alias node -file node.der");
    keytool("client", "-exportcert -alias client -file client.der");
    keytool("trust", "-importcert -alias ca -file ca.der");
    keytool("trust", "-importcert -alias client -file client.der");

    let file = format!(
        "{PORTS}storage.ssl.keyStore.location: node\nstorage.ssl.keyStore.password: {PASSWORD}\n\
         storage.ssl.keyStore.type: JKS\nstorage.ssl.trustStore.location: trust\n\
         storage.ssl.trustStore.password: {PASSWORD}\n"
    );
    let keyed = ["--key", KEY, "--partitions", "4"];
    let node = Served::start(serve_file(home.path(), &file).args(keyed).env("GALOP_LOG", "trace"));
    let base =
        Options::new(key(), PARTITIONS).trust(TrustStore::load(home.path().join("trust"), PASSWORD).unwrap());
    let showing = |name| base.clone().identity(Identity::load(home.path().join(name), PASSWORD).unwrap());
    assert!(admits(&node, &showing("client")) && admits(&node, &showing("node")));
    assert!(!admits(&node, &showing("stranger")) && !admits(&node, &base));
    let log = node.stop();
    assert!(!log.contains(PASSWORD) && !log.contains(KEY));
    serve_file(home.path(), file.replace(PASSWORD, "mistaken"))
        .args(keyed)
        .run()
        .exits(1)
        .says("password is wrong");
}

#[test]
#[ignore = "needs keytool"]
fn mutual_tls_with_jks_stores_from_keytool() {
    mutual_tls("JKS", ["RSA", "EC -groupname secp384r1"]);
}

#[test]
#[ignore = "needs keytool"]
fn mutual_tls_with_pkcs12_stores_from_keytool() {
    mutual_tls("PKCS12", ["EC -groupname secp256r1", "RSA"]);
}

#[test]
#[ignore = "needs a ZooKeeper at GALOP_TEST_ZOOKEEPER"]
fn the_key_and_partition_count_come_from_zookeeper() {
    let (servers, root) =
        (std::env::var("GALOP_TEST_ZOOKEEPER").unwrap(), format!("/{}", galop::Uuid::new_v4()));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let zookeeper = zookeeper_client::Client::connect(&servers).await.unwrap();
        let options = CreateMode::Persistent.with_acls(Acls::anyone_all());
        for (cluster, key) in [("ours", key()), ("theirs", galop::Uuid::new_v4())] {
            zookeeper.mkdir(&format!("{root}/{cluster}"), &options).await.unwrap();
            let value = [&[1][..], key.as_bytes(), &PARTITIONS.to_be_bytes()].concat();
            zookeeper.create(&format!("{root}/{cluster}/store"), &value, &options).await.unwrap();
        }
    });
    let home = scratch();
    let serve = |servers: &str, root: &str| {
        let zookeeper = format!("zookeeper.connectString: {servers}\nzookeeper.sessionTimeout: 10000\n");
        serve_file(home.path(), format!("{PORTS}{zookeeper}cluster.root: {root}\n"))
    };
    for (servers, root) in
        [(servers.clone(), &*format!("{root}/ours")), (format!("{servers}{root}"), "/ours/")]
    {
        let node = Served::start(serve(&servers, root).arg("--plain"));
        assert!(node.warnings().all(|warning| !warning.to_string().contains("ZooKeeper")));
        assert_eq!(block_on(node.admin().partitions()).unwrap(), []);
        node.stop();
    }
    serve(&servers, &format!("{root}/theirs")).run().exits(1).says("another key");
    serve(&servers, &root).run().exits(1).says("holds no Waltz cluster").says("cluster.root");
}
