//! The routes under `/internal` by which other systems send writes to a mesh node, or inspect it. The node's
//! own peers use a peer session instead.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;

use super::exchange::{self, Exchange, HttpError, HttpResult, empty};
use super::write::{WriteBody, check_rejections, read_points};
use crate::log::{Position, ReadError};
use crate::replication::mesh::{MergeOutcome, Mesh, QueueError};
use crate::series::{Mutation, Operation, Rejections, SeriesSchema};
use crate::sql::is_reserved_database;
use crate::store::StoreError;

const LINES_TYPE: &str = "application/vnd.hyperbytedb.replicate+line.v1";
const MUTATION_BYTES_MAX: usize = 1 << 20;

async fn mesh<'a>(exchange: &Exchange<'a>) -> Result<&'a Arc<Mesh>, HttpError> {
    let mesh = exchange.server.replication().mesh();
    let mesh = mesh.ok_or(HttpError::new(StatusCode::CONFLICT, "this server is not in a mesh"))?;
    exchange.require_member().await.map(|()| mesh)
}

pub(super) async fn replicate(mut exchange: Exchange<'_>) -> HttpResult {
    let mesh = mesh(&exchange).await?;
    let kind = exchange.header(CONTENT_TYPE.as_str()).and_then(|kind| kind.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case(LINES_TYPE)) {
        return Err(HttpError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the Content-Type must be {LINES_TYPE}"),
        ));
    }
    let header = |name| exchange.header(name).filter(|value| !value.is_empty()).map(str::to_owned);
    let database =
        header("x-hyperbytedb-db").ok_or(HttpError::bad("X-Hyperbytedb-DB is required"))?;
    let policy = header("x-hyperbytedb-rp");
    let precision = header("x-hyperbytedb-precision");
    let WriteBody { mut points, mut rejections, .. } =
        read_points(&mut exchange, policy, precision.as_deref()).await?;
    let is_partial = !points.is_empty();
    // Check the points now: once the write is queued, a sender that does not wait cannot be told of bad
    // lines.
    let now = mesh.time.time_for_admission();
    let view = exchange.server.store().view().await;
    rejections.extend(SeriesSchema { view: &view, database: &database }.admit(&mut points, now)?);
    drop(view);
    let response =
        enqueue(&exchange, mesh, database, Operation::Write(points), &mut rejections).await?;
    check_rejections(&rejections, is_partial).map(|()| response)
}

pub(super) async fn replicate_mutation(mut exchange: Exchange<'_>) -> HttpResult {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Request {
        database: String,
        mutation: Mutation,
    }
    let mesh = mesh(&exchange).await?;
    let body = exchange.body(MUTATION_BYTES_MAX).await?;
    let request = serde_json::from_slice(&body.bytes);
    let Request { database, mutation } =
        request.map_err(|error| HttpError::bad(format!("the body is not a mutation: {error}")))?;
    if is_reserved_database(&database) {
        return Err(HttpError::bad(format!("{database} is a system database")));
    }
    let mut operation = Operation::from(mutation);
    if operation.forget_policy_version() {
        return Err(HttpError::bad("the body is not a mutation: unknown field `policy_version`"));
    }
    enqueue(&exchange, mesh, database, operation, &mut Rejections::default()).await
}

/// Queues an operation for merging, and waits for the result if the sender asks for that. For a mutation it
/// always waits, because mutations are rare and the sender's next request may depend on one.
async fn enqueue(
    exchange: &Exchange<'_>,
    mesh: &Mesh,
    database: String,
    operation: Operation,
    rejections: &mut Rejections,
) -> HttpResult {
    let is_mutation = matches!(operation, Operation::Mutation(_));
    let is_sync =
        match exchange.header("x-hyperbytedb-sync").map(str::to_ascii_lowercase).as_deref() {
            Some("true") => true,
            None | Some("false") => false,
            Some(_) => return Err(HttpError::bad("X-Hyperbytedb-Sync is true or false")),
        };
    let merged = mesh.enqueue(database, operation).map_err(|error| match error {
        QueueError::Full => HttpError::new(StatusCode::SERVICE_UNAVAILABLE, error),
        QueueError::Store(error) => error.into(),
    })?;
    if is_sync || is_mutation {
        let MergeOutcome { commit, rejections: left_out } = merged.await?;
        rejections.extend(left_out);
        commit.wait_durable().await?;
        if is_sync {
            let ack = format!("{{\"ok\":true,\"ack_seq\":{}}}", commit.position());
            return Ok(exchange::typed(StatusCode::OK, "application/json", ack));
        }
    }
    Ok(empty(StatusCode::NO_CONTENT))
}

pub(super) async fn manifest(exchange: Exchange<'_>) -> HttpResult {
    Ok(exchange::json(StatusCode::OK, &mesh(&exchange).await?.manifest().await))
}

pub(super) async fn metadata(exchange: Exchange<'_>) -> HttpResult {
    Ok(exchange::json(StatusCode::OK, &mesh(&exchange).await?.metadata().await?))
}

pub(super) async fn wal(exchange: Exchange<'_>) -> HttpResult {
    let mesh = mesh(&exchange).await?;
    let after = exchange.parameter("after").map(|after| after.parse().map(Position));
    match mesh
        .log_page(
            after.transpose().map_err(|_| HttpError::bad("`after` is a position in the log"))?,
        )
        .await
    {
        Err(StoreError::Read(gone @ ReadError::Gone(_))) => {
            Err(HttpError::new(StatusCode::GONE, gone))
        }
        page => Ok(exchange::json(StatusCode::OK, &page?)),
    }
}
