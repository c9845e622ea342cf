//! The ways in which waiting for peers to acknowledge a commit can fail. All ways of replicating share them.

use std::fmt;

use crate::store::StoreError;

/// The commit is in this node's log, but nobody can say whether it will last.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AckError {
    /// Too few peers are known to hold the commit. `reason` tells the client what that means for its write.
    #[error("{reason}")]
    Unconfirmed { held: usize, reason: String },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The commit succeeded without some of the standbys that it waited for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LateReplicas {
    pub(super) late: usize,
    pub(super) total: usize,
}

impl fmt::Display for LateReplicas {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let LateReplicas { late, total } = self;
        write!(formatter, "Timed out replication of commit to {late} out of {total} replicas.")
    }
}
