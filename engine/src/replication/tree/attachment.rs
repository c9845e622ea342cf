//! The result of asking a node for its log, whichever end dialled.

use super::protocol::{PullAccepted, PullRefusal};
use crate::log::CopyError;
use crate::replication::peer::{Link, PeerError};

/// A parent that has agreed to feed this node.
pub(super) struct Attachment {
    pub link: Link,
    pub welcome: PullAccepted,
    pub was_dialled: bool,
}

/// Why a node did not become, or did not stay, this one's parent.
#[derive(Debug, thiserror::Error)]
pub(super) enum PullError {
    #[error(transparent)]
    Refused(#[from] PullRefusal),
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error("the metadb has no place for this server there")]
    NoPlace,
    #[error("the metadb has a place for this server nearer to the source")]
    BetterPlace,
    #[error("the metadb says that this server must wait for its source to dial")]
    MustWait,
}

impl PullError {
    /// Whether the records themselves are wrong, so that trying again is unlikely to help.
    pub fn is_invalid_stream(&self) -> bool {
        matches!(
            self,
            PullError::Refused(PullRefusal::OtherHistory)
                | PullError::Peer(
                    PeerError::Decode(_) | PeerError::Copy(CopyError::DoesNotFollow { .. })
                )
        )
    }
}
