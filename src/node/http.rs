//! Health and metrics over HTTP, one request to a connection.

use std::io;
use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::metrics::PartitionReport;
use super::service::Service;

const HEAD_BYTES: usize = 16 << 10;
/// A partition answers only after its write in flight, so one that does not has a disk that hangs.
const PATIENCE: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain";
const JSON: &str = "application/json";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const OK: &str = "200 OK";
const FAILED: &str = "500 Internal Server Error";

/// The status, the content type and the body.
type Response = (&'static str, &'static str, String);

struct Head {
    method: String,
    path: String,
    is_prometheus: bool,
}

pub(super) async fn answer(mut stream: TcpStream, service: &Service) -> io::Result<()> {
    let head = read_head(&mut stream).await?;
    let (status, content_type, body) = match &head {
        Some(head) if head.method == "GET" || head.method == "HEAD" => respond(head, service).await,
        Some(_) => ("405 Method Not Allowed", TEXT, "only GET and HEAD are served\n".into()),
        None => ("400 Bad Request", TEXT, "that is no HTTP/1 request of up to 16 KiB\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if head.is_none_or(|head| head.method != "HEAD") {
        response += &body;
    }
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with unread input would reset the connection.
    let _ = timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    Ok(())
}

async fn read_head(stream: &mut TcpStream) -> io::Result<Option<Head>> {
    let mut bytes = Vec::with_capacity(1024);
    while bytes.len() < HEAD_BYTES {
        if stream.read_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let is_prometheus = request.headers.iter().any(|header| {
                    header.name.eq_ignore_ascii_case("accept")
                        && String::from_utf8_lossy(header.value).contains("application/openmetrics-text")
                });
                let path =
                    request.path.and_then(|path| path.split('?').next()).unwrap_or_default().to_owned();
                return Ok(Some(Head {
                    method: request.method.unwrap_or_default().to_owned(),
                    path,
                    is_prometheus,
                }));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}

async fn respond(head: &Head, service: &Service) -> Response {
    let reports = async || match timeout(PATIENCE, service.reports()).await {
        Ok(reports) => reports.map_err(|error| error.to_string()),
        Err(_) => Err(format!("a partition has not answered within {PATIENCE:?}")),
    };
    let metrics = async |is_prometheus| match (reports().await, is_prometheus) {
        (Ok(reports), true) => {
            (OK, OPEN_METRICS, service.metrics.prometheus(&reports, service.store.io_mode()))
        }
        (Ok(reports), false) => (OK, JSON, service.metrics.waltz_json(&reports)),
        (Err(cause), _) => (FAILED, TEXT, cause + "\n"),
    };
    match head.path.as_str() {
        "/ping" => (OK, TEXT, "pong\n".into()),
        "/buildinfo" => {
            (OK, JSON, json!({"service_name": "galop", "version": env!("CARGO_PKG_VERSION")}).to_string())
        }
        "/health" => health(reports().await),
        "/metrics" => metrics(head.is_prometheus).await,
        "/metrics/prometheus" => metrics(true).await,
        _ => (
            "404 Not Found",
            TEXT,
            "try /ping, /health, /buildinfo, /metrics or /metrics/prometheus\n".into(),
        ),
    }
}

fn health(reports: Result<Vec<PartitionReport>, String>) -> Response {
    let failure = |report: &PartitionReport| {
        report.status.failure.as_ref().map(|error| format!("partition {} has failed: {error}", report.id))
    };
    let failures =
        reports.map_or_else(|cause| vec![cause], |reports| reports.iter().filter_map(failure).collect());
    let (status, message) = match failures.is_empty() {
        true => (OK, "no partition has failed".to_owned()),
        false => (FAILED, failures.join("; ")),
    };
    let check = json!({"storage-health-check": {"healthy": failures.is_empty(), "message": message}});
    (status, JSON, check.to_string())
}
