//! The upgrade by which a connection becomes a peer's session.

use hyper::StatusCode;
use hyper::header::{CONNECTION, HeaderValue, UPGRADE};

use super::exchange::{Exchange, HttpResult, empty, text};
use crate::replication::PEER_PROTOCOL;

pub(super) async fn upgrade(exchange: Exchange<'_>) -> HttpResult {
    if let Err(reason) = exchange.server.replication().check_takes_peer(exchange.client).await {
        return Ok(text(StatusCode::FORBIDDEN, reason));
    }
    let mut response = if exchange.header(UPGRADE.as_str()) == Some(PEER_PROTOCOL) {
        *exchange.upgrade.lock() = Some(hyper::upgrade::on(exchange.request));
        empty(StatusCode::SWITCHING_PROTOCOLS)
    } else {
        let reason =
            format!("this server speaks only {PEER_PROTOCOL}; upgrade the older of the two");
        text(StatusCode::UPGRADE_REQUIRED, &reason)
    };
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("upgrade"));
    response.headers_mut().insert(UPGRADE, HeaderValue::from_static(PEER_PROTOCOL));
    Ok(response)
}
