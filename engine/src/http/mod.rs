//! The HTTP listener: where peers come in, and where a load balancer asks after the node's health.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, CONTENT_TYPE, HeaderValue, UPGRADE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::host::{Connection, Host, Listener};
use crate::replication::{PEER_PROTOCOL, PEER_ROUTE, Replication};

const CONNECTIONS_MAX: usize = 1024;
/// A connection that has not become a peer's session is closed after this long.
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(10);
const HEAD_BYTES_MAX: usize = 16 << 10;
/// An error in accepting, such as a lack of file descriptors, would come straight back.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

type Response = hyper::Response<Full<Bytes>>;

/// Accepts connections until it is dropped.
pub(crate) async fn serve(host: Host, listener: Box<dyn Listener>, replication: Arc<Replication>) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    loop {
        let slot = slots.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((connection, _)) => {
                let (task_host, replication) = (host.clone(), replication.clone());
                host.detach(async move {
                    converse(&task_host, connection, &replication).await;
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                host.sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn converse(host: &Host, connection: Connection, replication: &Replication) {
    let upgrade = Mutex::new(None);
    let service = service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(route(request, replication, &mut upgrade.lock())))
    });
    let exchange = http1::Builder::new()
        // The date would be read from a clock that is not the host's.
        .auto_date_header(false)
        .max_buf_size(HEAD_BYTES_MAX)
        .serve_connection(TokioIo::new(connection), service)
        .with_upgrades();
    let Some(Ok(())) = host.timeout(CONNECTION_TIME_MAX, exchange).await else { return };
    if let Some(upgrade) = upgrade.into_inner()
        && let Ok(upgraded) = upgrade.await
    {
        replication.serve_peer(Box::new(TokioIo::new(upgraded))).await;
    }
}

fn route(
    request: Request<Incoming>,
    replication: &Replication,
    upgrade: &mut Option<OnUpgrade>,
) -> Response {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/health") => {
            match replication.store.history().check_failure() {
                Ok(()) => text(StatusCode::OK, "ok"),
                Err(halt) => text(StatusCode::SERVICE_UNAVAILABLE, &halt.to_string()),
            }
        }
        (&Method::GET, PEER_ROUTE) if !replication.has_peers() => {
            text(StatusCode::CONFLICT, "this server's config has no way of replicating")
        }
        (&Method::GET, PEER_ROUTE) => {
            let offered = request.headers().get(UPGRADE);
            let mut response = if offered.is_some_and(|token| token == PEER_PROTOCOL) {
                *upgrade = Some(hyper::upgrade::on(request));
                let mut response = Response::default();
                *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
                response
            } else {
                let reason = format!(
                    "this server speaks only {PEER_PROTOCOL}; upgrade the older of the two"
                );
                text(StatusCode::UPGRADE_REQUIRED, &reason)
            };
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("upgrade"));
            response.headers_mut().insert(UPGRADE, HeaderValue::from_static(PEER_PROTOCOL));
            response
        }
        _ => text(StatusCode::NOT_FOUND, "no such route"),
    }
}

fn text(status: StatusCode, line: &str) -> Response {
    let mut response = Response::new(format!("{line}\n").into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
