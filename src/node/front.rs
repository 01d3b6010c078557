//! The thread that meets strangers: it accepts, shakes hands and checks the key, so that no commit
//! waits for a signature.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::http;
use super::service::{NOT_OPEN, Service};
use crate::ids::PartitionId;
use crate::net::{Link, Socket};
use crate::wire::{Answer, Encoder, Port, Request};

/// The limit on a frame until the key has been shown.
const STRANGER_FRAME_BYTES: usize = 4 << 10;
/// The kernel drops a peer that has vanished, or has read nothing of what waits for it, for this long.
const SILENCE: Duration = Duration::from_secs(120);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose {
    Storage(Port),
    Http,
}

pub(super) struct Front {
    pub service: Arc<Service>,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    pub handshake_timeout: Duration,
    pub stopping: watch::Receiver<bool>,
}

/// Returns once the node is told to stop, or its last handle is gone.
pub(super) async fn stopped(mut stopping: watch::Receiver<bool>) {
    let _ = stopping.wait_for(|&stop| stop).await;
}

impl Front {
    pub fn start(self, listeners: Vec<(Purpose, std::net::TcpListener)>) -> io::Result<()> {
        let (report, started) = std::sync::mpsc::channel();
        let run = move || {
            let (stopping, front) = (self.stopping.clone(), Arc::new(self));
            let start = || {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                for (purpose, listener) in listeners {
                    let _entered = runtime.enter();
                    runtime.spawn(front.clone().accept(purpose, TcpListener::from_std(listener)?));
                }
                Ok(runtime)
            };
            match start() {
                Ok(runtime) => {
                    let _ = report.send(Ok(()));
                    runtime.block_on(stopped(stopping.clone()));
                }
                Err(cause) => drop(report.send(Err(cause))),
            }
            // Only now, with the ports closed, may a close see this thread as done.
            drop((front, stopping));
        };
        std::thread::Builder::new().name("galop-front".into()).spawn(run)?;
        started.recv().map_err(io::Error::other)?
    }

    async fn accept(self: Arc<Self>, purpose: Purpose, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(self.max_connections.min(Semaphore::MAX_PERMITS)));
        let (mut accepted, mut quiet_until) = (0_u32, Instant::now());
        loop {
            let cause = match listener.accept().await {
                Ok((stream, peer)) => match places.clone().try_acquire_owned() {
                    Ok(place) => {
                        accepted = accepted.wrapping_add(1);
                        tokio::spawn(self.clone().meet(purpose, stream, peer, place, accepted));
                        continue;
                    }
                    Err(_) => format!("the limit of {} connections is reached", self.max_connections),
                },
                Err(cause) => {
                    // Such as no descriptors, which trying again at once would not cure.
                    sleep(Duration::from_millis(50)).await;
                    cause.to_string()
                }
            };
            self.service.metrics.refused_connections.inc();
            if Instant::now() >= quiet_until {
                quiet_until = Instant::now() + WARNING_INTERVAL;
                tracing::warn!(port = ?purpose, cause, "refusing connections");
            }
        }
    }

    async fn meet(
        self: Arc<Self>,
        purpose: Purpose,
        stream: TcpStream,
        peer: SocketAddr,
        place: OwnedSemaphorePermit,
        number: u32,
    ) {
        let met = timeout(self.handshake_timeout, async {
            let Purpose::Storage(port) = purpose else { return http::answer(stream, &self.service).await };
            let link = self.admit(port, stream, peer).await?;
            tracing::debug!(%peer, ?port, "a connection is open");
            // A core without a partition would have to start a thread for this connection alone.
            let store = &self.service.store;
            let core = store.core_of(PartitionId(number % store.partition_count())).unwrap_or(0);
            Connection::new(link, port, peer, self.service.clone(), self.stopping.clone(), place)
                .move_to(core);
            Ok(())
        });
        match met.await.unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "it took too long"))) {
            Ok(()) => {}
            // Probes of the port end so.
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {}
            Err(cause) => {
                self.service.metrics.refused_connections.inc();
                tracing::info!(%peer, cause = cause.to_string(), "a handshake failed");
            }
        }
    }

    /// Answers everything with a failure until an open has the right key.
    async fn admit(&self, port: Port, stream: TcpStream, peer: SocketAddr) -> io::Result<Link> {
        let probes = TcpKeepalive::new().with_time(SILENCE / 2).with_interval(SILENCE / 8);
        SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        SockRef::from(&stream).set_tcp_user_timeout(Some(SILENCE))?;
        let socket = Socket::new(stream)?;
        let mut link = match &self.tls {
            Some(tls) => Link::tls(tls.accept(socket.buffered()).await?),
            None => Link::plain(socket),
        };
        link.greet(port.greeting()).await?;
        let mut replies = Encoder::new(port);
        loop {
            let (route, request) =
                Request::decode(port, link.receive(port.magic(), STRANGER_FRAME_BYTES).await?)?;
            let answer = match request {
                Request::Open { key, partitions } => self.service.open(key, partitions, peer),
                _ => Answer::Failure(NOT_OPEN.into()),
            };
            let is_open = answer == Answer::Success;
            replies.push(route, answer);
            replies.fill(&mut link.output, usize::MAX);
            // A success is sent from the core, by when the connection is counted and will be drained.
            if is_open {
                return Ok(link);
            }
            link.send().await?;
        }
    }
}
