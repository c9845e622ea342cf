//! The upgrade by which a connection becomes a peer's session.

use hyper::StatusCode;
use hyper::header::{CONNECTION, HeaderValue, UPGRADE};

use super::exchange::{Answer, Exchange, empty, text};
use crate::replication::PEER_PROTOCOL;

pub(super) fn upgrade(exchange: Exchange) -> Answer {
    if let Err(why) = exchange.server.replication().check_takes_peers() {
        let reason = format!(
            "this server needs a secret, since {why}; set UNDERSTUDY_CLUSTER_SECRET on both ends"
        );
        return Ok(text(StatusCode::FORBIDDEN, &reason));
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
