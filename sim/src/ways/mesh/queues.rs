//! No queue of a node, and no peer's hints, ever exceed what its config allows.

use std::time::Duration;

use serde_json::Value as Json;

use crate::scenario::NodeConfig;
use crate::story::{Check, Violation};

const PROMISE: &str = "every queue stays within its bound";

pub(super) fn check(node: &NodeConfig, manifest: &Json, time: Duration) -> Check {
    let config = &node.cluster;
    let of_peers = manifest["peers"].as_array().into_iter().flatten().flat_map(|peer| {
        [
            (peer, "most_queued_entries", config.replication_queue_depth.unwrap_or(8192)),
            (peer, "most_batches_in_flight", config.replication_max_inflight_batches.unwrap_or(8)),
            (peer, "hint_bytes", config.hinted_handoff_max_bytes.unwrap_or(256 << 20)),
        ]
    });
    let own = (manifest, "receiver_queue", config.replicate_receiver_queue_depth.unwrap_or(1024));
    for (status, figure, bound) in of_peers.chain([own]) {
        if status[figure].as_u64().is_none_or(|value| value > bound) {
            let evidence = format!(
                "{} shows {figure} as {}, and its bound is {bound}",
                node.host, status[figure]
            );
            return Err(Violation::new(PROMISE, evidence, time));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn one_entry_too_many_is_noticed() {
        let node = NodeConfig::new("a", toml::toml! { cluster.replication_queue_depth = 4 });
        let is_bounded = |entries: u64| {
            let peer = json!({ "most_queued_entries": entries, "most_batches_in_flight": 1, "hint_bytes": 0 });
            check(&node, &json!({ "receiver_queue": 0, "peers": [peer] }), Duration::ZERO).is_ok()
        };
        assert!(is_bounded(4) && !is_bounded(5));
    }
}
