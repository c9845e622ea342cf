//! No queue of a node, and no peer's hints, ever exceed what its config allows.

use std::time::Duration;

use serde_json::Value as Json;
use toml::Table;

use super::knob;
use crate::story::{Check, Violation};

const PROMISE: &str = "every queue stays within its bound";

pub(super) fn check(name: &str, config: &Table, manifest: &Json, time: Duration) -> Check {
    let of_peers = manifest["peers"].as_array().into_iter().flatten().flat_map(|peer| {
        [
            (peer, "most_queued_entries", "replication_queue_depth", 8192),
            (peer, "most_batches_in_flight", "replication_max_inflight_batches", 8),
            (peer, "hint_bytes", "hinted_handoff_max_bytes", 256 << 20),
        ]
    });
    for (status, figure, key, default) in
        of_peers.chain([(manifest, "receiver_queue", "replicate_receiver_queue_depth", 1024)])
    {
        let bound = knob(config, key).unwrap_or(default);
        if status[figure].as_u64().is_none_or(|value| value > bound) {
            let evidence =
                format!("{name} shows {figure} as {}, and {key} is {bound}", status[figure]);
            return Err(Violation { promise: PROMISE, evidence, time });
        }
    }
    Ok(())
}
