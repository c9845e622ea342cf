//! A request as a handler sees it, and the forms of an answer.

use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::upgrade::OnUpgrade;
use hyper::{Request, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;

use super::Server;
use super::body_memory::Share;
use super::hang_up::WatchedConnection;
use crate::host::RemoteEnd;
use crate::store::Spool;

/// How long a client may take to send a body.
const BODY_WAIT: Duration = Duration::from_secs(60);
/// How long a client may pause while it sends a body.
const BODY_PAUSE_MAX: Duration = Duration::from_secs(10);

pub(super) type Response = hyper::Response<Payload>;
pub(super) type HttpResult = Result<Response, HttpError>;

pub(super) struct Exchange<'a> {
    pub server: &'a Server,
    pub request: Request<&'a mut Incoming>,
    pub client: &'a RemoteEnd,
    pub hang_up_check: &'a WatchedConnection,
    /// Where a handler leaves the connection's upgrade.
    pub upgrade: &'a Mutex<Option<OnUpgrade>>,
}

/// The body of an answer. A long body is kept on disk until the client reads it.
#[derive(Default)]
pub(super) struct Payload(pub Spool);

impl<T: Into<Vec<u8>>> From<T> for Payload {
    fn from(bytes: T) -> Payload {
        Payload(bytes.into().into())
    }
}

impl hyper::body::Body for Payload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(
            self.0.next_chunk().map(|it| it.map(|chunk| Frame::data(chunk.into()))).transpose(),
        )
    }

    fn is_end_stream(&self) -> bool {
        self.0.size_bytes() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.size_bytes())
    }
}

/// A whole body. Its memory counts against the listener's limit until it is dropped.
pub(super) struct RequestBody {
    pub bytes: Vec<u8>,
    _share: Share,
}

impl Exchange<'_> {
    /// The value of a header, or `None` if the header is missing or is not UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.request.headers().get(name)?.as_bytes()).ok()
    }

    /// The first value of a parameter in the URL's query, unless it is empty.
    pub fn parameter(&self, name: &str) -> Option<String> {
        form_value(self.request.uri().query()?.as_bytes(), name)
    }

    /// Reads the body, which may be `limit_bytes` long at most.
    pub async fn body(&mut self, limit_bytes: usize) -> Result<RequestBody, HttpError> {
        if self.request.body().size_hint().lower() > limit_bytes as u64 {
            return Err(HttpError::too_large(limit_bytes));
        }
        let late = || {
            HttpError::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body did not arrive within {BODY_WAIT:?}"),
            )
        };
        let body = self
            .server
            .host
            .timeout(BODY_WAIT, self.read_body(limit_bytes))
            .await
            .ok_or_else(late)??;
        self.check_signed_body(&body.bytes).map(|()| body)
    }

    async fn read_body(&mut self, limit_bytes: usize) -> Result<RequestBody, HttpError> {
        let server = self.server;
        let mut bytes = Vec::new();
        let mut share = Share::default();
        let stalled = || {
            HttpError::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body stopped for {BODY_PAUSE_MAX:?}"),
            )
        };
        while let Some(frame) = server
            .host
            .timeout(BODY_PAUSE_MAX, self.request.body_mut().frame())
            .await
            .ok_or_else(stalled)?
        {
            let frame =
                frame.map_err(|error| HttpError::bad(format!("the body is cut short: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            if bytes.len() + data.len() > limit_bytes {
                return Err(HttpError::too_large(limit_bytes));
            }
            server.body_memory.grow(&mut share, bytes.len() + data.len()).await;
            bytes.extend_from_slice(data);
        }
        Ok(RequestBody { bytes, _share: share })
    }
}

/// The first value of `name` in a query string or a form, unless it is empty.
pub(super) fn form_value(form: &[u8], name: &str) -> Option<String> {
    let (_, value) = form_urlencoded::parse(form).find(|(key, _)| key == name)?;
    (!value.is_empty()).then(|| value.into_owned())
}

/// An answer that says what went wrong, as `{"error": …}`.
#[derive(Debug)]
pub(super) struct HttpError {
    pub status: StatusCode,
    pub reason: String,
}

impl HttpError {
    pub fn new(status: StatusCode, reason: impl Display) -> HttpError {
        HttpError { status, reason: reason.to_string() }
    }

    pub fn bad(reason: impl Display) -> HttpError {
        HttpError::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn too_large(limit_bytes: usize) -> HttpError {
        let reason = format!("the body is longer than {limit_bytes} bytes; send it in parts");
        HttpError::new(StatusCode::PAYLOAD_TOO_LARGE, reason)
    }
}

impl From<HttpError> for Response {
    fn from(HttpError { status, reason }: HttpError) -> Response {
        json(status, &serde_json::json!({ "error": reason }))
    }
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(super) fn typed(status: StatusCode, kind: &'static str, body: impl Into<Payload>) -> Response {
    let mut response = Response::new(body.into());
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
