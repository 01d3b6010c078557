//! Health and metrics over HTTP, one request to a connection.

use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use hyper::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderMap, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::metrics::{Dialect, PartitionReport};
use super::service::Service;

const HEAD_BYTES: usize = 16 << 10;
/// A partition answers only after its write in flight, so one that does not has a disk that hangs.
const PATIENCE: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain";
const JSON: &str = "application/json";
const OK: StatusCode = StatusCode::OK;
const FAILED: StatusCode = StatusCode::INTERNAL_SERVER_ERROR;

/// The status, the content type and the body.
type Reply = (StatusCode, &'static str, String);

pub(super) async fn answer(mut stream: TcpStream, service: &Service) -> io::Result<()> {
    let handle = service_fn(|request: Request<_>| async move {
        let (status, content_type, body) = match *request.method() {
            Method::GET | Method::HEAD => {
                respond(request.uri().path(), asked_dialect(request.headers()), service).await
            }
            _ => (StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET and HEAD are served\n".into()),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        for (name, value) in [(CONTENT_TYPE, content_type), (ALLOW, "GET, HEAD"), (CACHE_CONTROL, "no-store")]
        {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        Ok::<_, Infallible>(response)
    });
    let mut server = http1::Builder::new();
    server.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(HEAD_BYTES);
    // A malformed request has had its answer, and a client that has gone needs none.
    let _ = server.serve_connection(TokioIo::new(&mut stream), handle).await;
    // Closing with unread input would reset the connection.
    let _ = timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    Ok(())
}

/// The Prometheus format that a request names. Many clients accept plain text beside JSON, and mean JSON.
fn asked_dialect(headers: &HeaderMap) -> Option<Dialect> {
    let accepts =
        |kind| headers.get_all(ACCEPT).iter().any(|value| value.to_str().is_ok_and(|it| it.contains(kind)));
    if accepts("application/openmetrics-text") {
        Some(Dialect::OpenMetrics)
    } else {
        (accepts(TEXT) && !accepts(JSON)).then_some(Dialect::Classic)
    }
}

async fn respond(path: &str, dialect: Option<Dialect>, service: &Service) -> Reply {
    let reports = async || match timeout(PATIENCE, service.reports()).await {
        Ok(reports) => reports.map_err(|error| error.to_string()),
        Err(_) => Err(format!("a partition has not answered within {PATIENCE:?}")),
    };
    let metrics = async |dialect: Option<Dialect>| match (reports().await, dialect) {
        (Ok(reports), Some(dialect)) => (
            OK,
            dialect.content_type(),
            service.metrics.prometheus(&reports, service.store.io_mode(), dialect),
        ),
        (Ok(reports), None) => (OK, JSON, service.metrics.waltz_json(&reports)),
        (Err(cause), _) => (FAILED, TEXT, cause + "\n"),
    };
    match path {
        "/ping" => (OK, TEXT, "pong\n".into()),
        "/buildinfo" => {
            (OK, JSON, json!({"service_name": "galop", "version": env!("CARGO_PKG_VERSION")}).to_string())
        }
        "/health" => health(reports().await, service.oversized.complaint(Instant::now())),
        "/metrics" => metrics(dialect).await,
        "/metrics/prometheus" => metrics(dialect.or(Some(Dialect::Classic))).await,
        _ => (
            StatusCode::NOT_FOUND,
            TEXT,
            "try /ping, /health, /buildinfo, /metrics or /metrics/prometheus\n".into(),
        ),
    }
}

fn health(reports: Result<Vec<PartitionReport>, String>, complaint: Option<String>) -> Reply {
    let failure = |report: &PartitionReport| {
        report.status.failure.as_ref().map(|error| format!("partition {} has failed: {error}", report.id))
    };
    let mut failures: Vec<_> =
        reports.map_or_else(|cause| vec![cause], |reports| reports.iter().filter_map(failure).collect());
    failures.extend(complaint);
    let (status, message) = match failures.is_empty() {
        true => (OK, "no partition has failed".to_owned()),
        false => (FAILED, failures.join("; ")),
    };
    let check = json!({"storage-health-check": {"healthy": failures.is_empty(), "message": message}});
    (status, JSON, check.to_string())
}
