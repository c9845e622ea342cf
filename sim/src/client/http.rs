//! One HTTP request on a connection of its own.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Failure, in_time};
use crate::story::NodeId;
use crate::world::{CLUSTER_SECRET, Service, World};

pub(crate) struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        find_header(self.head.lines(), name)
    }
}

/// Sends `line`, such as `GET /health`. If the node asks for the cluster's secret, it is sent
/// again, signed.
pub(crate) async fn request(
    world: &dyn World,
    node: NodeId,
    line: &str,
    headers: &[String],
    body: &str,
    patience: Duration,
) -> Result<Response, Failure> {
    let response = send(world, node, line, headers, body, patience).await?;
    let asked = response.header("www-authenticate").and_then(|asked| asked.strip_prefix("HMAC "));
    let Some(challenge) = asked else { return Ok(response) };
    let header = |name: &str| find_header(headers.iter().map(String::as_str), name);
    let signed = understudy::sign_request(
        CLUSTER_SECRET.as_bytes(),
        challenge,
        line,
        header,
        body.as_bytes(),
    );
    let headers = [headers, &[format!("Authorization: {signed}")]].concat();
    send(world, node, line, &headers, body, patience).await
}

fn find_header<'a>(lines: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    let mut pairs = lines.filter_map(|line| line.split_once(": "));
    pairs.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

async fn send(
    world: &dyn World,
    node: NodeId,
    line: &str,
    headers: &[String],
    body: &str,
    patience: Duration,
) -> Result<Response, Failure> {
    in_time(world, patience, async {
        let mut stream = world.connect(node, Service::Http).await?;
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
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
            Failure::Lost(format!("the response is not HTTP: {:.80}", response.escape_debug()))
        })
    })
    .await
}
