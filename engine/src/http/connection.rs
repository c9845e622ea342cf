//! One connection: requests one after another, until it idles or becomes a peer's session.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, EXPECT, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use super::exchange::{Exchange, HttpError, Response};
use super::hang_up::WatchedConnection;
use super::{Server, route};
use crate::admin::OperatorService;
use crate::host::{Connection, Host, Instant, RemoteEnd, Signal};
use crate::notices::Notice;
use crate::replication::PEER_ROUTE;

/// How long a new connection may take to send the head of its first request.
const FIRST_REQUEST_WAIT: Duration = Duration::from_secs(10);
/// How long a client has to read an answer and send the head of its next request. Clients close idle
/// connections sooner, commonly after 90 s, so they do not write to a connection that the server is closing.
const KEEP_ALIVE: Duration = Duration::from_secs(120);
/// How long the server reads and discards a body that no handler wants. Most clients read no answer until
/// they have sent the whole body, and would otherwise see a connection reset instead of the refusal.
const DISCARD_WAIT: Duration = Duration::from_secs(5);
/// The largest head that a request may have, and the most of a body that one read takes.
const BUFFER_BYTES_MAX: usize = 128 << 10;

/// Tells connections that the listener has closed. The listener holds this value, and dropping it is the
/// signal.
pub(super) struct Listening(Arc<Signal<bool>>);

impl Listening {
    pub fn new() -> Listening {
        Listening(Arc::new(Signal::new(true)))
    }

    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let is_open = self.0.clone();
        async move { is_open.wait_until(|&is_open| !is_open).await }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

pub(super) async fn converse(
    server: &Server,
    connection: Connection,
    client: RemoteEnd,
    exceeded_limit: Option<Limit>,
    listener_closed: impl Future<Output = ()>,
) {
    let host = &server.host;
    let hang_up_check = WatchedConnection::new(connection);
    // There is no deadline while a handler runs: each bounds its own waits.
    let deadline = Mutex::new(Some(host.now() + FIRST_REQUEST_WAIT));
    let upgrade = Mutex::new(None);
    let service = service_fn(|request: Request<Incoming>| async {
        // Clients must not be able to crowd out the standbys that their commits wait for.
        if let Some(limit) = exceeded_limit.filter(|_| request.uri().path() != PEER_ROUTE) {
            return Ok(too_many_connections(limit));
        }
        *deadline.lock() = None;
        let is_internal = request.uri().path().starts_with("/internal/");
        let (head, mut body) = request.into_parts();
        // A client that sent `Expect` sends no body until it is asked to, so there may be none to discard.
        let expects_continue =
            head.headers.contains_key(EXPECT) && body.size_hint().exact().is_some();
        let request = Request::from_parts(head, &mut body);
        let answer = route(Exchange {
            server,
            request,
            client: &client,
            hang_up_check: &hang_up_check,
            upgrade: &upgrade,
        })
        .await;
        if !expects_continue && !body.is_end_stream() {
            host.timeout(DISCARD_WAIT, async { while let Some(Ok(_)) = body.frame().await {} })
                .await;
        }
        *deadline.lock() = Some(host.now() + KEEP_ALIVE);
        let mut response = answer.unwrap_or_else(Into::into);
        if is_internal && response.status() == StatusCode::UNAUTHORIZED {
            server.challenge(&mut response);
        }
        Ok::<_, Infallible>(response)
    });
    let requests = http1::Builder::new()
        // hyper would read the date from the system's clock, not through `host`.
        .auto_date_header(false)
        // A client may close its side once it has sent a request, and still wait for the answer.
        .half_close(true)
        .max_buf_size(BUFFER_BYTES_MAX)
        .serve_connection(TokioIo::new(hang_up_check.clone()), service)
        .with_upgrades();
    let ended_well = tokio::select! {
        biased;
        ended = requests => ended.is_ok(),
        () = listener_closed => false,
        () = overdue(host, &deadline) => false,
    };
    if let Some(upgrade) = upgrade.into_inner().filter(|_| ended_well)
        && let Ok(upgraded) = upgrade.await
    {
        let replication = server.replication();
        let service = OperatorService { host, store: server.store(), replication };
        let connection = Box::new(TokioIo::new(upgraded));
        replication.serve_peer(connection, &client, |session| service.serve(session)).await;
    }
}

/// The limit that a connection exceeds.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    Connections(usize),
    OpenFiles,
}

fn too_many_connections(limit: Limit) -> Response {
    let reason = match limit {
        Limit::Connections(most) => format!("too many connections: http.max_connections is {most}"),
        Limit::OpenFiles => format!("too many connections: {}", Notice::NearFileLimit),
    };
    let mut response = Response::from(HttpError::new(StatusCode::SERVICE_UNAVAILABLE, reason));
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

/// Returns once `deadline` has passed. The deadline only ever moves later, so it is enough to check it again
/// when its last known value is due.
async fn overdue(host: &Host, deadline: &Mutex<Option<Instant>>) {
    loop {
        let left = deadline.lock().map_or(KEEP_ALIVE, |deadline| deadline.since(host.now()));
        if left.is_zero() {
            return;
        }
        host.sleep(left).await;
    }
}
