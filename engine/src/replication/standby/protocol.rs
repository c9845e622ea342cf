//! What members say to each other before a stream starts.

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::role::RoleState;
use crate::config::Remote;
use crate::log::{Epoch, Lineage, Position};
use crate::replication::bulletin::Board;
use crate::replication::peer::{Link, PeerError, Service};
use crate::store::History;

/// The dialler's first message. Each is a claim of `epoch`.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// "I am the primary; follow me." `durable` is where its log ends now.
    Lead { epoch: Epoch, durable: Position },
    /// "I am being promoted; take no more records, and tell me what you hold."
    Fence { epoch: Epoch },
    /// "I am being promoted, and you are ahead; send me what my log lacks."
    Pull { epoch: Epoch, lineage: Lineage },
}

/// A node's account of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Witness {
    /// As it was before the request if that is accepted, and after it if not.
    pub state: RoleState,
    /// If the request is accepted, this is durable, and final until the claimant sends more.
    pub lineage: Lineage,
    pub needs_snapshot: Option<Position>,
    pub bulletin: Board,
}

/// The listener's first message.
#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    Accepted(Witness),
    Refused(Witness),
    /// The node cannot write to its disk, so it can promise nothing.
    Unavailable(String),
}

impl Cluster {
    pub(super) fn witness(&self, state: RoleState, history: &History) -> Witness {
        let (lineage, needs_snapshot) = (history.log.lineage(), history.needs_snapshot());
        Witness { state, lineage, needs_snapshot, bulletin: self.bulletin.board.get() }
    }

    /// Dials `remote` with a request. The result is the witness, as `Err` if it has refused.
    pub(super) async fn ask(
        &self,
        remote: &Remote,
        request: &Request,
    ) -> Result<(Link, Result<Witness, Witness>), PeerError> {
        let mut link = self.peers.dial(&remote.url.address, Service::Standby).await?.link;
        link.sender.send(request).await?;
        match link.receiver.expect().await? {
            Answer::Accepted(witness) => Ok((link, Ok(witness))),
            Answer::Refused(witness) => Ok((link, Err(witness))),
            Answer::Unavailable(reason) => Err(PeerError::Remote(reason)),
        }
    }
}
