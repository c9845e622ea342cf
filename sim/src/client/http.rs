//! One HTTP request on a connection of its own.

use std::borrow::Cow;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use form_urlencoded::parse as parse_form;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::mysql::Session;
use super::{Caller, ClientError, Half, in_time, passwords, patience_with, trace};
use crate::credentials::Key;
use crate::story::NodeId;
use crate::world::{CLUSTER_SECRET, Service, World};

const UNAUTHORIZED: u16 = 401;
/// The statuses that turn a client away: 401 for bad credentials, and 403 for a missing privilege.
pub(crate) const REFUSALS: [u16; 2] = [UNAUTHORIZED, 403];
/// How often a request is signed and sent. A challenge is valid only for the server process that issued it,
/// and that process may have been restarted since.
const SIGNED_TRIES: usize = 3;

pub(crate) struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Response {
    /// How a request ended, for a story or the trace.
    pub fn in_words(result: &Result<Response, ClientError>) -> String {
        match result {
            Ok(Response { status, body, .. }) if body.trim().is_empty() => {
                format!("status {status}")
            }
            Ok(Response { status, body, .. }) => format!("status {status}: {}", body.trim()),
            Err(failure) => failure.as_reply(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        find_header(self.head.lines(), name)
    }
}

/// Sends `line` as `caller`. If the request already has credentials, in a header or in the parameter `u`,
/// those are used instead.
pub(crate) async fn request_as(
    world: &dyn World,
    node: NodeId,
    caller: Caller<'_>,
    line: &str,
    headers: &[String],
    body: &str,
    patience: Duration,
) -> Result<Response, ClientError> {
    let request = Request { world, node, client: caller.name(), line, headers, body, patience };
    if request.header("authorization").is_some() || request.parameter("u").is_some() {
        return request.send_with(&Key::first()).await;
    }
    let Some((others, last)) = caller.keys(world) else { return request.send_as_own().await };
    for key in others {
        let response = request.send_with(&key).await?;
        if response.status != UNAUTHORIZED {
            return Ok(response);
        }
    }
    request.send_with(&last).await
}

struct Request<'a> {
    world: &'a dyn World,
    node: NodeId,
    client: &'a str,
    line: &'a str,
    headers: &'a [String],
    body: &'a str,
    patience: Duration,
}

impl Request<'_> {
    /// Sends the request with the simulator's own credentials. If the node refuses the key that last worked
    /// there, a MySQL login finds the current key, and the request is sent again.
    async fn send_as_own(&self) -> Result<Response, ClientError> {
        let keyring = &self.world.credentials().keyring;
        let mut proved = None;
        loop {
            let key = keyring.last_used(self.node);
            let response = self.send_with(&key).await?;
            let may_be_stale = keyring.is_root_in_play() && proved != Some(key);
            if !(may_be_stale && REFUSALS.contains(&response.status)) {
                return Ok(response);
            }
            Session::open_as(self.world, self.node, Caller::Named(self.client), self.patience)
                .await?;
            proved = Some(keyring.last_used(self.node));
        }
    }

    /// Sends the request with `key`. If the node asks for the cluster's secret instead, the request is
    /// signed and sent again.
    async fn send_with(&self, key: &Key) -> Result<Response, ClientError> {
        if let Some(sql) = self.parameter("q") {
            passwords::note(&self.world.credentials().keyring, &key.user, &sql);
        }
        // The server treats a request without credentials as `root` with no password.
        let basic = (*key != Key::first()).then(|| {
            format!("Basic {}", BASE64_STANDARD.encode(format!("{}:{}", key.user, key.password)))
        });
        let mut response = self.exchange(basic, patience_with(key, self.patience)).await?;
        for _ in 0..SIGNED_TRIES {
            let asked = response.header("www-authenticate").and_then(|it| it.strip_prefix("HMAC "));
            let Some(challenge) = asked else { break };
            let signed = understudy::sign_request(
                CLUSTER_SECRET.as_bytes(),
                challenge,
                self.line,
                |name| self.header(name),
                self.body.as_bytes(),
            );
            response = self.exchange(Some(signed), self.patience).await?;
        }
        Ok(response)
    }

    async fn exchange(
        &self,
        authorization: Option<String>,
        patience: Duration,
    ) -> Result<Response, ClientError> {
        let Request { world, node, client, line, body, .. } = *self;
        trace(world, node, client, Half::Request, || format!("{line} {body}"));
        let response = in_time(world, patience, self.send(authorization)).await;
        trace(world, node, client, Half::Reply, || Response::in_words(&response));
        response
    }

    async fn send(&self, authorization: Option<String>) -> Result<Response, ClientError> {
        let Request { world, node, line, body, .. } = *self;
        let mut stream = world.connect(node, Service::Http).await?;
        if world.credentials().is_all_tls {
            stream = world.credentials().certificates.secure(node, stream).await?;
        }
        let authorization = authorization.map(|value| format!("Authorization: {value}"));
        let headers = self.headers.iter().chain(&authorization);
        let headers: String = headers.map(|header| format!("{header}\r\n")).collect();
        // Under HTTP/1.0 the body is never chunked, and ends with the connection.
        let length = body.len();
        let text = format!(
            "{line} HTTP/1.0\r\nHost: localhost\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        stream.write_all((text + body).as_bytes()).await?;
        stream.flush().await?;
        let mut response = Vec::new();
        stream.read_to_end(&mut response).await?;
        let response = String::from_utf8_lossy(&response);
        let parsed = response.split_once("\r\n\r\n").and_then(|(head, body)| {
            let status = head.split(' ').nth(1)?.parse().ok()?;
            Some(Response { status, head: head.to_owned(), body: body.to_owned() })
        });
        parsed.inspect(|response| world.trace(response.body.as_bytes())).ok_or_else(|| {
            ClientError::Lost(format!("the response is not HTTP: {:.80}", response.escape_debug()))
        })
    }

    fn header(&self, name: &str) -> Option<&str> {
        find_header(self.headers.iter().map(String::as_str), name)
    }

    /// A parameter in the URL, or in the form that is the body of a `/query`.
    fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        let (route, in_url) = self.line.split_once('?').unwrap_or((self.line, ""));
        let form = if route.ends_with(" /query") { self.body } else { "" };
        let mut pairs = [form, in_url].into_iter().flat_map(|it| parse_form(it.as_bytes()));
        pairs.find(|(found, _)| found == name).map(|(_, value)| value)
    }
}

fn find_header<'a>(lines: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    let mut pairs = lines.filter_map(|line| line.split_once(": "));
    pairs.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}
