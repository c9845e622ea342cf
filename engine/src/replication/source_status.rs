//! How a standby or a replicant is keeping up with the node that it copies.

use std::time::Duration;

use super::{Replication, Role};

pub(crate) struct SourceStatus {
    /// The address of a replicant's parent. A standby does not know its primary's.
    pub address: Option<String>,
    pub is_streaming: bool,
    /// `None` while the node cannot tell.
    pub lag: Option<Duration>,
    pub error: Option<String>,
}

impl Replication {
    /// Returns `None` on a node that copies no other.
    pub async fn source_status(&self) -> Option<SourceStatus> {
        let standby = self.cluster.as_ref().filter(|it| it.standing().role != Role::Primary);
        let (address, is_streaming, error) = match standby {
            Some(cluster) => (None, cluster.follows_a_primary(), None),
            None => {
                let parent = self.tree.status().into_iter().find(|it| it.link == "parent")?;
                (parent.peer.map(|peer| peer.host), parent.state == "streaming", parent.error)
            }
        };
        let lag = self.read_lag().await;
        Some(SourceStatus {
            address,
            is_streaming,
            lag: lag.as_ref().ok().copied().filter(|_| is_streaming),
            error: error.or(lag.err()),
        })
    }
}
