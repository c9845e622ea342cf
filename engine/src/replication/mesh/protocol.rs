//! The messages of a session. The node that dials sends entries; the other reports on them.

use serde::{Deserialize, Serialize};

use super::progress::VersionVector;
use crate::host::Timestamp;
use crate::series::Origin;

/// From the feeder, between its packets of entries.
#[derive(Serialize, Deserialize)]
pub(super) enum FeederMessage {
    Hello(Origin),
    Heartbeat,
    /// The packets since the previous `BatchEnd` are one batch.
    BatchEnd,
    /// The feeder joins or leaves the receiver's queue of nodes that want to send a full sync.
    WantsToSync(bool),
    /// A full sync follows, which brings the receiver to `progress`. It may also hold data beyond that, up to
    /// `unfinished`, from syncs that the feeder itself received only in part.
    SyncStart {
        progress: VersionVector,
        unfinished: VersionVector,
    },
    SyncEnd,
}

#[derive(Serialize, Deserialize)]
pub(super) enum ReceiverMessage {
    Report(MergeReport),
    Failed(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct MergeReport {
    pub origin: Origin,
    /// The progress that is on the receiver's disk. After a session's first report, a message names only the
    /// origins that have advanced.
    pub durable: VersionVector,
    /// How many of the session's batches `durable` includes.
    pub batches: u64,
    /// The origins that feed the receiver directly, so that no other node need pass their entries on.
    pub fed_by: Vec<Origin>,
    /// Whether the receiver is taking a full sync from some node, at a pace that is worth waiting for.
    pub is_syncing: bool,
    /// Whether the feeder is first in the receiver's queue for a full sync. A receiver that keeps no queue
    /// leaves this out, and is not asked.
    #[serde(default)]
    pub has_sync_turn: Option<bool>,
    /// Whether the feeder was removed from the mesh. Nobody feeds a removed node, so it has no other way to
    /// find out.
    pub is_removed: bool,
    /// The stamp of the receiver's latest announcement for the feeder's node id, if that is of another
    /// process. That announcement may name an address that the feeder has left, so the feeder would never be
    /// sent it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rival: Option<String>,
    /// The receiver's clock, read at a moment when it had merged no more than `durable`.
    #[serde(default)]
    pub time: Option<Timestamp>,
}

impl MergeReport {
    /// Whether no other feeder is ahead of this one in the queue for a full sync.
    pub fn allows_sync(&self) -> bool {
        self.has_sync_turn.unwrap_or(true)
    }
}
