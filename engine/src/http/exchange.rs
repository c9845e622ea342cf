//! A request as a handler sees it, and the forms of an answer.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as _, Incoming};
use hyper::header::{CONTENT_TYPE, EXPECT, HeaderValue};
use hyper::upgrade::OnUpgrade;
use hyper::{Request, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use super::{BODY_MEMORY_BYTES, Server};
use crate::host::RemoteEnd;

/// How long a client may take to send a body.
const BODY_WAIT: Duration = Duration::from_secs(60);
/// How long a body that is too large is read and thrown away. Most clients read no answer until
/// they have sent it all, and would see a reset in place of the refusal.
const DISCARD_WAIT: Duration = Duration::from_secs(5);

pub(super) type Response = hyper::Response<Full<Bytes>>;
pub(super) type Answer = Result<Response, Refusal>;

pub(super) struct Exchange<'a> {
    pub server: &'a Server,
    pub request: Request<Incoming>,
    pub client: &'a RemoteEnd,
    /// Where a handler leaves the connection's upgrade.
    pub upgrade: &'a Mutex<Option<OnUpgrade>>,
}

/// A whole body. Its memory counts against the listener's limit until it is dropped.
pub(super) struct Body {
    pub bytes: Vec<u8>,
    _memory: OwnedSemaphorePermit,
}

impl Exchange<'_> {
    /// `None` also if the value is not UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.request.headers().get(name)?.as_bytes()).ok()
    }

    /// The first value of a parameter in the URL's query, unless it is empty.
    pub fn parameter(&self, name: &str) -> Option<String> {
        form_value(self.request.uri().query()?.as_bytes(), name)
    }

    /// Reads the body, which may be `limit_bytes` long at most.
    pub async fn body(&mut self, limit_bytes: usize) -> Result<Body, Refusal> {
        assert!(limit_bytes <= BODY_MEMORY_BYTES);
        let (host, awaits_leave) = (&self.server.host, self.header(EXPECT.as_str()).is_some());
        let incoming = self.request.body_mut();
        let announced = incoming.size_hint().exact();
        if announced.is_none_or(|bytes| bytes <= limit_bytes as u64) {
            // All of it at once: readers that each held a part could wait for each other for ever.
            let reserved = announced.map_or(limit_bytes as u32, |bytes| bytes as u32);
            let memory = self.server.body_memory.clone().acquire_many_owned(reserved).await;
            let mut memory = memory.expect("the semaphore is never closed");
            let read = host.timeout(BODY_WAIT, read_within(incoming, limit_bytes)).await;
            let late = format!("the body did not arrive within {BODY_WAIT:?}");
            if let Some(bytes) = read.ok_or(Refusal::new(StatusCode::REQUEST_TIMEOUT, late))?? {
                drop(memory.split(reserved as usize - bytes.len()));
                return self.check_signed_body(&bytes).map(|()| Body { bytes, _memory: memory });
            }
        }
        if announced.is_none() || !awaits_leave {
            let discard = async { while let Some(Ok(_)) = incoming.frame().await {} };
            host.timeout(DISCARD_WAIT, discard).await;
        }
        Err(Refusal::too_large(limit_bytes))
    }
}

/// `None` if the body is longer than the limit.
async fn read_within(body: &mut Incoming, limit_bytes: usize) -> Result<Option<Vec<u8>>, Refusal> {
    let mut bytes = Vec::with_capacity(body.size_hint().lower() as usize);
    while let Some(frame) = body.frame().await {
        let frame =
            frame.map_err(|error| Refusal::bad(format!("the body is cut short: {error}")))?;
        let Some(data) = frame.data_ref() else { continue };
        if bytes.len() + data.len() > limit_bytes {
            return Ok(None);
        }
        bytes.extend_from_slice(data);
    }
    Ok(Some(bytes))
}

/// The first value of `name` in a query string or a form, unless it is empty.
pub(super) fn form_value(form: &[u8], name: &str) -> Option<String> {
    let (_, value) = form_urlencoded::parse(form).find(|(key, _)| key == name)?;
    (!value.is_empty()).then(|| value.into_owned())
}

/// An answer that says what went wrong, as `{"error": …}`.
#[derive(Debug)]
pub(super) struct Refusal {
    pub status: StatusCode,
    pub reason: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Display) -> Refusal {
        Refusal { status, reason: reason.to_string() }
    }

    pub fn bad(reason: impl Display) -> Refusal {
        Refusal::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn too_large(limit_bytes: usize) -> Refusal {
        let reason = format!("the body is longer than {limit_bytes} bytes; send it in parts");
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, reason)
    }
}

impl From<Refusal> for Response {
    fn from(Refusal { status, reason }: Refusal) -> Response {
        json(status, &serde_json::json!({ "error": reason }))
    }
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(super) fn typed(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

pub(super) fn text(status: StatusCode, line: &str) -> Response {
    typed(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

pub(super) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).expect("answers have only string keys");
    typed(status, "application/json", body)
}
