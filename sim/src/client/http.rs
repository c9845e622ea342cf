//! One HTTP request on a connection of its own.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Failure, in_time};
use crate::story::NodeId;
use crate::world::{Service, World};

/// Sends `line`, such as `GET /health`, and returns the status and the body.
pub(crate) async fn request(
    world: &dyn World,
    node: NodeId,
    line: &str,
    body: &str,
    patience: Duration,
) -> Result<(u16, String), Failure> {
    in_time(world, patience, async {
        let mut stream = world.connect(node, Service::Http).await?;
        // Under HTTP/1.0 the body is never chunked, and ends with the connection.
        let length = body.len();
        let text =
            format!("{line} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n");
        stream.write_all((text + body).as_bytes()).await?;
        stream.flush().await?;
        let mut response = Vec::new();
        stream.read_to_end(&mut response).await?;
        let response = String::from_utf8_lossy(&response);
        let parsed = response.split_once("\r\n\r\n").and_then(|(head, body)| {
            Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
        });
        parsed.inspect(|(_, body)| world.trace(body.as_bytes())).ok_or_else(|| {
            Failure::Lost(format!("the response is not HTTP: {:.80}", response.escape_debug()))
        })
    })
    .await
}
