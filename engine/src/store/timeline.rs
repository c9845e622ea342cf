//! What a history holds in memory beside its pages, all under one lock.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::catalog::{Catalog, Settings};
use super::versions::{Horizon, Versions};
use crate::host::Timestamp;
use crate::log::{Epoch, Generation, Position, Tip};

/// What decides that a record in this node's log is acknowledged.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Acknowledger {
    /// The node's own disk.
    Disk,
    /// The node's cluster. After a start, the records after the last checkpoint are in doubt until the
    /// cluster has acknowledged them.
    ///
    /// While `elects` holds of the settings, failovers need no operator. Checkpoints then stop at the
    /// acknowledged position, so that the node can give up its tail without a snapshot.
    Cluster { elects: fn(&Settings) -> bool },
}

/// How far a checkpoint takes the database files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Durable,
    Acknowledged,
}

/// The state in memory. A node's own record is appended and installed under this one lock, so
/// log order and state order cannot differ.
pub(super) struct Timeline {
    /// The last record whose effects are in memory. Ahead of the log's durable position on a node
    /// that writes, and behind it on one that copies.
    pub installed: Tip,
    pub catalogs: Versions<Arc<Catalog>>,
    /// The state at which new readers start. Its position is the horizon's floor.
    pub shown: Tip,
    /// The states after `shown`, up to `installed`, which readers cannot see yet. Records that were
    /// installed together count as one state.
    pub hidden: VecDeque<Tip>,
    /// The records up to here are in doubt unless they are acknowledged. New views include them once they
    /// are installed and durable, whether acknowledged or not.
    pub doubted_until: Position,
    /// A primary tells this node what is acknowledged.
    pub expects_announcements: bool,
    /// The source's latest report of how complete the log is.
    pub heard_coverage: Option<Coverage>,
    pub horizon: Horizon,
    pub pressure: CheckpointPressure,
    /// The epoch of this node's own records.
    pub epoch: Option<Epoch>,
    /// The generation that this node's next term begins, if it begins one.
    pub new_generation: Option<Generation>,
    /// The next record of this node's own needs a term before it.
    pub needs_term: bool,
    pub watchers: Vec<BarrierWatcher>,
}

impl Timeline {
    /// Installs the settings that transactions up to `position` carried.
    pub fn install_settings<'a>(
        &mut self,
        position: Position,
        settings: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) {
        let mut changed = None;
        for (key, value) in settings {
            changed
                .get_or_insert_with(|| Catalog::clone(self.catalogs.latest()))
                .put_setting(key, value);
        }
        if let Some(catalog) = changed {
            self.catalogs.push(position, Arc::new(catalog), &self.horizon);
        }
    }
}

/// Tells when enough has happened for another checkpoint.
#[derive(Default)]
pub(super) struct CheckpointPressure {
    pub log_bytes: u64,
    /// The least that the page pool has held since the last checkpoint. That much is pinned by
    /// old readers, and another checkpoint would not free it.
    pub pool_low_bytes: u64,
}

/// A caller that is waiting for a barrier.
pub(super) struct BarrierWatcher {
    pub value: String,
    /// Receives the barrier's tip. The barrier's position is pinned from then on.
    pub seen: oneshot::Sender<Tip>,
}

/// At `time`, by the clock of the node that wrote it, the log was acknowledged up to `position`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub position: Position,
    pub time: Timestamp,
}
