//! `POST /write` and `/ping`, as InfluxDB 1.x serves them.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::MultiGzDecoder;
use hyper::StatusCode;
use hyper::header::{CONTENT_ENCODING, HeaderValue, WWW_AUTHENTICATE};
use tokio::sync::SemaphorePermit;

use super::exchange::{Exchange, HttpError, HttpResult, Response, empty, json};
use crate::replication::AckError;
use crate::series::line_protocol::{self, Precision};
use crate::series::{Points, Rejections, SeriesError};
use crate::store::StoreError;

/// Where the clients of InfluxDB 2.x write, as InfluxDB 1.8 lets them.
pub(super) const V2_ROUTE: &str = "/api/v2/write";
/// The limit on a body, both before and after it is unzipped.
const BODY_BYTES_MAX: usize = 25_000_000;
/// Reading a body of this size takes long enough to hold up other tasks.
const LARGE_BODY_BYTES: usize = 1 << 20;
/// The version that the server reports to Influx clients, which choose their API by the number in front.
const INFLUX_VERSION: &str = concat!("1.8.10-Understudy-", env!("CARGO_PKG_VERSION"));
/// The header that says how many peers had the write on disk when it was answered.
const ACKS_HEADER: &str = "x-understudy-acks";

/// Adds the headers that InfluxDB has on every answer.
pub(super) fn as_influx(answer: HttpResult) -> HttpResult {
    let mut response = answer.unwrap_or_else(|refusal| {
        let reason =
            HeaderValue::from_str(&refusal.reason.escape_default().take(500).collect::<String>());
        let mut response = Response::from(refusal);
        response.headers_mut().insert("x-influxdb-error", reason.expect("it is escaped"));
        if response.status() == StatusCode::UNAUTHORIZED {
            let challenge =
                HeaderValue::from_static(r#"Basic realm="Understudy", charset="UTF-8""#);
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    });
    response.headers_mut().insert("x-influxdb-version", HeaderValue::from_static(INFLUX_VERSION));
    response.headers_mut().insert("x-influxdb-build", HeaderValue::from_static("OSS"));
    Ok(response)
}

pub(super) fn ping(exchange: &Exchange) -> HttpResult {
    Ok(match exchange.parameter("verbose").as_deref() {
        None | Some("0" | "false") => empty(StatusCode::NO_CONTENT),
        Some(_) => json(StatusCode::OK, &serde_json::json!({ "version": INFLUX_VERSION })),
    })
}

pub(super) async fn write(mut exchange: Exchange<'_>) -> HttpResult {
    let server = exchange.server;
    let login = exchange.log_in().await?;
    let (database, policy) = destination(&exchange)?;
    login
        .require_insert(&database)
        .map_err(|error| HttpError::new(StatusCode::FORBIDDEN, error.message))?;
    let precision = exchange.parameter("precision");
    let WriteBody { points, mut rejections, memory } =
        read_points(&mut exchange, policy, precision.as_deref()).await?;
    let replication = server.replication();
    replication.check_takes_writes()?;
    let is_partial = !points.is_empty();
    let commit = if points.is_empty() {
        let latest = exchange.server.store().latest();
        latest.database(&database).ok_or(StoreError::UnknownDatabase(database))?;
        check_rejections(&rejections, is_partial)?;
        latest
    } else {
        let lock_wait = server.engine.lock_wait_timeout;
        let made = replication.write_points(&database, points, lock_wait).await?;
        rejections.extend(made.rejections);
        made.commit
    };
    drop(memory);
    // A client does not send a batch again after a 400. So the answer to a partial write must wait for the
    // acknowledgement policy, just as a success does.
    let answer =
        || check_rejections(&rejections, is_partial).map(|()| empty(StatusCode::NO_CONTENT));
    let Some(mesh) = replication.mesh() else {
        replication.acknowledge(commit).await?;
        return answer();
    };
    let (answer, acks) = match mesh.acknowledge(commit).await {
        Ok(held) => (answer(), held),
        Err(error @ AckError::Unconfirmed { held, .. }) => (Err(error.into()), held),
        Err(error) => return Err(error.into()),
    };
    let mut response = as_influx(answer)?;
    response.headers_mut().insert(ACKS_HEADER, acks.into());
    Ok(response)
}

/// The database and the retention policy that a write names.
fn destination(exchange: &Exchange) -> Result<(String, Option<String>), HttpError> {
    if exchange.request.uri().path() != V2_ROUTE {
        let database = exchange
            .parameter("db")
            .ok_or(HttpError::bad("database is required: add ?db=<name>"))?;
        return Ok((database, exchange.parameter("rp")));
    }
    let bucket = exchange
        .parameter("bucket")
        .ok_or(HttpError::bad("bucket is required: add ?bucket=<database>[/<policy>]"))?;
    let (database, policy) = bucket.split_once('/').unwrap_or((&bucket, ""));
    Ok((database.to_owned(), (!policy.is_empty()).then(|| policy.to_owned())))
}

/// Returns an error that names the lines which were left out, if there are any. As in InfluxDB, a write
/// `is_partial` if any of its lines could be read.
pub(super) fn check_rejections(rejections: &Rejections, is_partial: bool) -> Result<(), HttpError> {
    match (rejections.is_empty(), is_partial) {
        (true, _) => Ok(()),
        (false, true) => Err(HttpError::bad(format!("partial write: {rejections}"))),
        (false, false) => Err(HttpError::bad(rejections)),
    }
}

/// A body of line protocol that has been read.
pub(super) struct WriteBody<'a> {
    pub points: Points,
    pub rejections: Rejections,
    /// A permit that accounts for the memory which the points take.
    pub memory: SemaphorePermit<'a>,
}

pub(super) async fn read_points<'a>(
    exchange: &mut Exchange<'a>,
    policy: Option<String>,
    precision: Option<&str>,
) -> Result<WriteBody<'a>, HttpError> {
    let server = exchange.server;
    let body = exchange.body(BODY_BYTES_MAX).await?;
    let precision =
        precision.map_or(Ok(Precision::default()), str::parse).map_err(HttpError::bad)?;
    let memory = server.parsed_batches.acquire().await.expect("the semaphore is never closed");
    let text =
        match exchange.header(CONTENT_ENCODING.as_str()).map(str::to_ascii_lowercase).as_deref() {
            Some("gzip" | "x-gzip") => Cow::Owned(unzip(&body.bytes)?),
            None | Some("" | "identity") if body.bytes.starts_with(&[0x1f, 0x8b]) => {
                return Err(HttpError::bad(
                    "the body is gzip; send it with `Content-Encoding: gzip`",
                ));
            }
            None | Some("" | "identity") => Cow::Borrowed(&body.bytes),
            Some(other) => {
                return Err(HttpError::new(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    format!("the encoding {other} is not supported; use gzip"),
                ));
            }
        };
    if text.len() >= LARGE_BODY_BYTES {
        server.host.tasks.step_aside();
    }
    let now = server.replication().series_time();
    let (mut points, rejections) = line_protocol::parse(&text, precision, now)?;
    points.policy = policy.unwrap_or_default();
    Ok(WriteBody { points, rejections, memory })
}

fn unzip(zipped: &[u8]) -> Result<Vec<u8>, HttpError> {
    let mut text = Vec::new();
    let read = MultiGzDecoder::new(zipped).take(BODY_BYTES_MAX as u64 + 1).read_to_end(&mut text);
    match read.map_err(|error| HttpError::bad(format!("the body is not valid gzip: {error}")))? {
        0..=BODY_BYTES_MAX => Ok(text),
        _ => Err(HttpError::too_large(BODY_BYTES_MAX)),
    }
}

impl From<SeriesError> for HttpError {
    fn from(error: SeriesError) -> HttpError {
        match error {
            SeriesError::Invalid(_) => HttpError::bad(error),
            SeriesError::UnknownPolicy(_) => HttpError::new(StatusCode::NOT_FOUND, error),
            SeriesError::Locked(_) | SeriesError::Unsure(_) => {
                HttpError::new(StatusCode::SERVICE_UNAVAILABLE, error)
            }
            SeriesError::Store(error) => error.into(),
        }
    }
}

impl From<StoreError> for HttpError {
    fn from(error: StoreError) -> HttpError {
        let status = match &error {
            StoreError::UnknownDatabase(name) => {
                return HttpError::new(
                    StatusCode::NOT_FOUND,
                    format!("database not found: \"{name}\""),
                );
            }
            StoreError::BadDatabaseName { .. } => StatusCode::BAD_REQUEST,
            StoreError::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            StoreError::ReadOnly(_) | StoreError::Halted(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        HttpError::new(status, error)
    }
}

impl From<AckError> for HttpError {
    fn from(error: AckError) -> HttpError {
        match error {
            AckError::Store(error) => error.into(),
            _ => HttpError::new(StatusCode::GATEWAY_TIMEOUT, error),
        }
    }
}
