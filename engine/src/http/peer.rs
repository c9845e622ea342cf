//! The upgrade by which a connection becomes a peer's session.

use hyper::StatusCode;
use hyper::header::{CONNECTION, HeaderValue, UPGRADE};

use super::exchange::{Answer, Exchange, empty, text};
use crate::replication::PEER_PROTOCOL;

pub(super) fn upgrade(exchange: Exchange) -> Answer {
    if !exchange.server.replication().has_peers() {
        return Ok(text(
            StatusCode::CONFLICT,
            "this server listens beyond loopback and has no secret, so it takes no peers; set UNDERSTUDY_CLUSTER_SECRET",
        ));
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
