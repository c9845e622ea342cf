//! The HTTP listener, which serves peers, time-series clients and monitoring.
//!
//! [`route`] lists what it serves. A handler takes an [`Exchange`] and returns an [`HttpResult`].

mod body_memory;
mod client;
mod connection;
mod exchange;
mod hang_up;
mod mesh;
mod monitor;
mod peer;
mod query;
mod results;
pub(crate) mod signature;
mod write;

use std::sync::Arc;
use std::time::Duration;

use hyper::{Method, StatusCode};
use tokio::sync::Semaphore;

use crate::bounds::Bound;
use crate::config::Config;
use crate::host::{Host, Listener, RemoteEnd, Room};
use crate::replication::{PEER_ROUTE, Replication};
use crate::sql::Engine;
use crate::store::Store;
use body_memory::BodyMemory;
use connection::Limit;
use exchange::{Exchange, HttpError, HttpResult};

const DEFAULT_CONNECTIONS_MAX: usize = 1024;
/// Past the limit, this many more connections are accepted, either to be told of the refusal or because they
/// may be peers.
const SURPLUS_CONNECTIONS_MAX: usize = 256;
/// The pause after `accept` fails. An error such as a lack of file descriptors would otherwise repeat at
/// once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// What all requests share.
struct Server {
    host: Host,
    engine: Arc<Engine>,
    body_memory: BodyMemory,
    /// A random number that tells this process's signing challenges from those of any other process.
    process_nonce: u64,
    parsed_batches: Semaphore,
    /// Clients must use TLS, and this listener has none.
    is_too_insecure: bool,
}

impl Server {
    fn replication(&self) -> &Arc<Replication> {
        &self.engine.replication
    }

    fn store(&self) -> &Arc<Store> {
        &self.engine.store
    }
}

/// Accepts connections until this future is dropped. All connections but peer sessions then end too.
pub(crate) async fn serve(
    host: Host,
    listener: Box<dyn Listener>,
    config: Config,
    engine: Arc<Engine>,
) {
    let http = config.http_sections().0;
    let limit = http.max_connections.map_or(DEFAULT_CONNECTIONS_MAX, |limit| limit.get() as usize);
    let parsed_batches = Semaphore::new(Bound::ParsedBatches.get());
    let server = Arc::new(Server {
        host: host.clone(),
        engine,
        body_memory: BodyMemory::new(),
        parsed_batches,
        process_nonce: host.random_u64(),
        is_too_insecure: config.listener.require_secure_transport && http.identity().is_none(),
    });
    let slots = Arc::new(Semaphore::new(limit + SURPLUS_CONNECTIONS_MAX));
    let listening = connection::Listening::new();
    loop {
        let slot = slots.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((connection, client)) => {
                let client = RemoteEnd::new(client, listener.local_address().port());
                let server = server.clone();
                let closed = listening.closed();
                let exceeded = match host.room_for_connection() {
                    // Close without an answer, which would hold the descriptor until the request arrived.
                    Room::Nobody => continue,
                    Room::Peers => Some(Limit::OpenFiles),
                    Room::Anybody => (slots.available_permits() < SURPLUS_CONNECTIONS_MAX)
                        .then_some(Limit::Connections(limit)),
                };
                host.detach(async move {
                    connection::converse(&server, connection, client, exceeded, closed).await;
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

async fn route(exchange: Exchange<'_>) -> HttpResult {
    let method = exchange.request.method().clone();
    let uri = exchange.request.uri().clone();
    match (method, uri.path()) {
        (Method::GET | Method::HEAD | Method::OPTIONS, "/health") => {
            monitor::health(exchange.server)
        }
        (Method::GET | Method::HEAD | Method::OPTIONS, "/health/primary") => {
            monitor::primary_health(exchange.server).await
        }
        (Method::GET | Method::HEAD | Method::OPTIONS, "/health/replica") => {
            monitor::replica_health(exchange.server, uri.query()).await
        }
        (Method::GET, "/metrics") => monitor::metrics(exchange.server).await,
        (Method::GET | Method::HEAD, "/ping") => write::as_influx(write::ping(&exchange)),
        (Method::POST, "/write" | write::V2_ROUTE) => {
            write::as_influx(write::write(exchange).await)
        }
        (Method::GET | Method::POST, "/query") => write::as_influx(query::query(exchange).await),
        (Method::POST, "/internal/replicate") => mesh::replicate(exchange).await,
        (Method::POST, "/internal/replicate-mutation") => mesh::replicate_mutation(exchange).await,
        (Method::GET, "/internal/sync/manifest") => mesh::manifest(exchange).await,
        (Method::GET, "/internal/sync/metadata") => mesh::metadata(exchange).await,
        (Method::GET, "/internal/sync/wal") => mesh::wal(exchange).await,
        (
            _,
            path @ ("/write"
            | write::V2_ROUTE
            | "/internal/replicate"
            | "/internal/replicate-mutation"),
        ) => Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, format!("{path} takes POST"))),
        (Method::GET, PEER_ROUTE) => peer::upgrade(exchange).await,
        (method, path) => {
            Err(HttpError::new(StatusCode::NOT_FOUND, format!("no such route: {method} {path}")))
        }
    }
}
