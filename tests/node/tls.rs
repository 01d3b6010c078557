//! Who is believed, with PEM files.

use std::path::{Path, PathBuf};

use galop::client::{Identity, Options, TrustStore};
use galop::{Error, block_on};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::common::{Run, scratch};
use crate::served::{PARTITIONS, Served, key, serve};

/// Writes a new authority's certificate as `NAME.pem`, and a key that it signed for `localhost` as `NAME-key.pem`.
fn authority(directory: &Path, name: &str) -> (PathBuf, PathBuf) {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, name);
    let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &issuer).unwrap();
    let paths = (directory.join(format!("{name}.pem")), directory.join(format!("{name}-key.pem")));
    std::fs::write(&paths.0, format!("\u{feff}{}", issuer.pem().replace('\n', "\r\n"))).unwrap();
    std::fs::write(&paths.1, key.serialize_pem() + &certificate.pem()).unwrap();
    paths
}

/// Whether both ports let the client in. They must agree.
pub fn admits(node: &Served, options: &Options) -> bool {
    let (data, admin) = (block_on(options.connect(node.data)), block_on(options.connect_admin(node.admin)));
    assert!(matches!(
        (&data, &admin),
        (Ok(_), Ok(_)) | (Err(Error::Network { .. }), Err(Error::Network { .. }))
    ));
    data.is_ok()
}

#[test]
fn the_client_checks_the_chain_and_the_name() {
    let home = scratch();
    let ((ours, node_key), (theirs, _)) = (authority(home.path(), "ours"), authority(home.path(), "theirs"));
    let node = Served::start(serve(&home.path().join("data"), &["--key-store"]).arg(&node_key));
    let base = Options::new(key(), PARTITIONS);
    let trusting = |path: &Path| base.clone().trust(TrustStore::load(path, "").unwrap());
    assert!(admits(&node, &trusting(&ours).server_name("localhost")));
    assert!(!admits(&node, &trusting(&ours)), "the certificate does not name 127.0.0.1");
    assert!(!admits(&node, &trusting(&theirs).server_name("localhost")));
    assert!(admits(&node, &trusting(&node_key)), "its very certificate needs no name");
    assert!(admits(&node, &base.clone().insecure()));
    assert!(!admits(&node, &base.clone().plain()));
    assert!(matches!(block_on(base.connect(node.data)), Err(Error::InvalidInput { .. })));
}

#[test]
fn a_trust_store_makes_client_certificates_mandatory() {
    let home = scratch();
    let ((ours, member), (_, stranger)) = (authority(home.path(), "ours"), authority(home.path(), "theirs"));
    let node = Served::start(serve(&home.path().join("data"), &["--trust-store"]).arg(ours));
    let base = Options::new(key(), PARTITIONS).insecure();
    assert!(admits(&node, &base.clone().identity(Identity::load(member, "").unwrap())));
    assert!(!admits(&node, &base.clone().identity(Identity::load(stranger, "").unwrap())));
    assert!(!admits(&node, &base));
}

#[test]
fn a_store_that_cannot_be_used_is_named_before_anything_is_created() {
    let home = scratch();
    let (certificate, _) = authority(home.path(), "ours");
    let start = |path: &Path| serve(&home.path().join("data"), &["--key-store"]).arg(path).run().exits(1);
    start(&certificate).says("ours.pem: it holds no private key");
    start(&home.path().join("absent")).says("cannot read");
    for (bytes, said) in [
        (&b"text"[..], "not a JKS"),
        (b"\xfe\xed\xfe\xed\0\0\0\x02\0\0\0\x09", "JKS file is damaged"),
        (b"0\x05", "PKCS#12"),
    ] {
        std::fs::write(&certificate, bytes).unwrap();
        start(&certificate).says(said);
    }
    assert!(!home.path().join("data").exists());
}
