//! The protocol byte by byte, written apart from the crate's codec.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};

use crate::served::{PARTITIONS, key};

pub const DATA: u8 = b'S';
pub const ADMIN: u8 = b'A';
pub const SUCCESS: u8 = 7;
pub const FAILURE: u8 = 8;

pub struct Raw<S = TcpStream> {
    pub stream: S,
    magic: u8,
}

pub fn dial(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    stream
}

/// Settings that trust the certificate which the node in `directory` signed for itself.
pub fn tls_for(directory: &Path, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(directory.join("galop-certificate.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "it takes the crate's one provider")]
    let builder = ClientConfig::builder_with_protocol_versions(&[version]);
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
}

pub fn dial_tls(address: SocketAddr, tls: &Arc<ClientConfig>) -> StreamOwned<ClientConnection, TcpStream> {
    StreamOwned::new(
        ClientConnection::new(tls.clone(), "localhost".try_into().unwrap()).unwrap(),
        dial(address),
    )
}

pub fn header(magic: u8, length: usize) -> Vec<u8> {
    [&[magic, 0, 0][..], &(length as u32).to_be_bytes()].concat()
}

pub fn frame(magic: u8, body: &[u8]) -> Vec<u8> {
    [&header(magic, body.len()), body].concat()
}

/// A data request of session 1, with sequence number 0.
pub fn request(kind: u8, partition: u32, fields: &[u8]) -> Vec<u8> {
    [&[kind][..], &1_u64.to_be_bytes(), &[0; 8], &partition.to_be_bytes(), fields].concat()
}

/// An append to partition 0 of records given as id, data and checksum.
pub fn append(records: &[(i64, &[u8], u32)]) -> Vec<u8> {
    let mut fields = (records.len() as u32).to_be_bytes().to_vec();
    for (id, data, checksum) in records {
        let length = (data.len() as u32).to_be_bytes();
        fields.extend([&id.to_be_bytes()[..], &[0; 20], &length, data, &checksum.to_be_bytes()].concat());
    }
    fields.push(0);
    request(6, 0, &fields)
}

pub fn record_list(partition: u32, first: u64, most: u32) -> Vec<u8> {
    request(17, partition, &[&first.to_be_bytes()[..], &most.to_be_bytes()].concat())
}

pub fn open(magic: u8, key: galop::Uuid) -> Vec<u8> {
    let start =
        if magic == DATA { [&[1][..], &[0xff; 20]].concat() } else { [&[3][..], &[0xff; 8]].concat() };
    [&start[..], key.as_bytes(), &PARTITIONS.to_be_bytes()].concat()
}

/// Whether the peer closes the connection before the read times out.
pub fn is_closed(mut stream: impl Read) -> bool {
    stream
        .read_to_end(&mut Vec::new())
        .map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, |_| true)
}

impl Raw {
    /// A plain connection that has shown the key.
    pub fn opened(address: SocketAddr, magic: u8) -> Self {
        let mut raw = Self::greet(dial(address), magic);
        assert_eq!(raw.call(&open(magic, key()))[0], if magic == DATA { SUCCESS } else { 1 });
        raw
    }
}

impl<S: Read + Write> Raw<S> {
    pub fn greet(stream: S, magic: u8) -> Self {
        let mut raw = Self { stream, magic: b'H' };
        let name = if magic == DATA { "Waltz Storage Server" } else { "Waltz Storage Admin Server" };
        // The node's Hello does not wait for ours.
        assert_eq!(raw.receive(), [&[0, 0, 0, 1, 0, 0, 0, 0, 0, name.len() as u8], name.as_bytes()].concat());
        raw.send(b"\0\0\0\x01\0\0\0\0\0\x04test");
        Self { magic, ..raw }
    }

    pub fn send(&mut self, body: &[u8]) {
        self.stream.write_all(&frame(self.magic, body)).unwrap();
    }

    pub fn receive(&mut self) -> Vec<u8> {
        let mut header = [0; 7];
        self.stream.read_exact(&mut header).unwrap();
        assert_eq!(header[..3], [self.magic, 0, 0]);
        let mut body = vec![0; u32::from_be_bytes(header[3..].try_into().unwrap()) as usize];
        self.stream.read_exact(&mut body).unwrap();
        body
    }

    pub fn call(&mut self, body: &[u8]) -> Vec<u8> {
        self.send(body);
        self.receive()
    }
}
