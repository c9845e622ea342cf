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
    /// The packets since the last of these are one batch.
    BatchEnd,
    /// The feeder's whole state follows. It may hold parts of `unfinished`, beyond `progress`.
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
    /// On the receiver's disk. A message names only the origins that have moved in this session.
    pub durable: VersionVector,
    /// How many of the session's batches that includes.
    pub batches: u64,
    /// The origins that feed it themselves, so that nobody else need pass their entries on.
    pub fed_by: Vec<Origin>,
    /// It is taking some node's whole state.
    pub is_syncing: bool,
    /// The feeder was removed from the mesh. Nobody feeds it, so it would not hear of that otherwise.
    pub is_removed: bool,
    /// The stamp of the receiver's last word on the feeder's node id, if that is of another process.
    /// It may name an address that the feeder has left, where no news can reach it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rival: Option<String>,
    /// The receiver's clock, at a moment when it had no more than `durable`.
    #[serde(default)]
    pub time: Option<Timestamp>,
}
