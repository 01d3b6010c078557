//! Who is believed, with PEM files.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use galop::client::{Identity, Options, TrustStore};
use galop::{Error, block_on};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PublicKeyData, SigningKey,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};

use crate::common::{Run, scratch};
use crate::raw::{dial_tls, tls_for};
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

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = match body.len() {
        length @ ..128 => vec![length as u8],
        length @ ..256 => vec![0x81, length as u8],
        length => vec![0x82, (length >> 8) as u8, length as u8],
    };
    [&[tag][..], &length, &body].concat()
}

/// An X.509 version 1 certificate from "ca", valid from 2020 into `year`, as PEM.
fn version_1(name: &str, key: &KeyPair, signer: &KeyPair, year: u32) -> String {
    let named = |name: &str| {
        der(0x30, &[&der(0x31, &[&der(0x30, &[b"\x06\x03\x55\x04\x03", &der(12, &[name.as_bytes()])])])])
    };
    let ecdsa_sha256 = b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02";
    let dates =
        der(0x30, &[&der(23, &[b"200101000000Z"]), &der(24, &[format!("{year}0101000000Z").as_bytes()])]);
    let body = der(
        0x30,
        &[b"\x02\x01\x01", ecdsa_sha256, &named("ca"), &dates, &named(name), &key.subject_public_key_info()],
    );
    let certificate = der(0x30, &[&body, ecdsa_sha256, &der(3, &[&[0], &signer.sign(&body).unwrap()])]);
    format!(
        "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
        BASE64_STANDARD.encode(certificate)
    )
}

#[test]
fn version_1_certificates_work_as_in_java_and_are_checked() {
    let (home, [ca, member, forger]) = (scratch(), [(); 3].map(|()| KeyPair::generate().unwrap()));
    let write = |name: &str, pem: String| {
        std::fs::write(home.path().join(name), pem).unwrap();
        home.path().join(name)
    };
    let certificate = version_1("member", &member, &ca, 2999);
    let (trust, sound) =
        (write("ca", version_1("ca", &ca, &ca, 2999)), write("sound", member.serialize_pem() + &certificate));
    let node = Served::start(
        serve(&home.path().join("data"), &["--key-store"]).arg(&sound).arg("--trust-store").arg(trust),
    );
    let base = Options::new(key(), PARTITIONS).trust(TrustStore::load(&sound, "").unwrap());
    let showing = |path: &Path| base.clone().identity(Identity::load(path, "").unwrap());
    assert!(admits(&node, &showing(&sound)));
    for (signer, year) in [(&forger, 2999), (&ca, 2021)] {
        let pem = member.serialize_pem() + &version_1("member", &member, signer, year);
        assert!(!admits(&node, &showing(&write("unsound", pem))));
    }
    assert!(Identity::load(write("mismatched", forger.serialize_pem() + &certificate), "").is_err());

    // The certificate is no use without its key.
    #[allow(deprecated, reason = "it is the crate's provider")]
    let provider = rustls::crypto::ring::default_provider();
    let node = Served::start(serve(&home.path().join("other"), &["--trust-store"]).arg(&sound));
    for (key, version) in [&member, &forger].into_iter().flat_map(|key| [(key, &TLS12), (key, &TLS13)]) {
        let signer = provider.key_provider.load_private_key(key.serialize_der().try_into().unwrap()).unwrap();
        let shown = CertifiedKey::new(vec![CertificateDer::from_pem_file(&sound).unwrap()], signer);
        let mut tls = rustls::ClientConfig::clone(&tls_for(&home.path().join("other"), version));
        tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(shown));
        let is_greeted = dial_tls(node.data, &Arc::new(tls)).read_exact(&mut [0; 7]).is_ok();
        assert_eq!(is_greeted, std::ptr::eq(key, &member));
    }
}
