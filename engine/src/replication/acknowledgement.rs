//! How waiting for the peers of a commit can fall short, in any way of replicating.

use std::fmt;

use crate::store::StoreError;

/// The commit is in this node's log, but nobody can say whether it will last.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AckError {
    /// Too few peers are known to hold it. Each way of replicating says in `reason` what follows.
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
