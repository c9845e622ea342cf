//! How waiting for the peers of a commit can fall short, in any way of replicating.

use std::fmt;
use std::time::Duration;

use crate::notices::Notice;
use crate::store::StoreError;

/// The commit is in this node's log, but nobody can say whether it will last.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AckError {
    #[error(
        "only {held} of the {needed} {} within {timeout:?}; {}: it may or may not survive a failover",
        Notice::QuorumTimedOut,
        Notice::OutcomeUnknown
    )]
    TimedOut { held: usize, needed: usize, timeout: Duration },
    #[error(
        "this server stopped being the primary before its standbys acknowledged the commit; {}",
        Notice::OutcomeUnknown
    )]
    Deposed,
    #[error(
        "only {held} of the {needed} required peers acknowledged the write within {timeout:?}; {}: \
         this node has it and goes on delivering it",
        Notice::OutcomeUnknown
    )]
    TooFewPeers { held: usize, needed: usize, timeout: Duration },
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
