//! What members say to each other before a stream starts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::members::Members;
use super::policy::LoggedPolicy;
use super::role::RoleState;
use super::suspicion::Stance;
use super::voters::{FailoverWish, Voters};
use crate::config::Remote;
use crate::log::{Epoch, Level, Lineage, Position};
use crate::replication::bulletin::BulletinEntries;
use crate::replication::peer::{Link, PeerError, Service};
use crate::store::History;

/// The dialler's first message. Every request but `Ask` claims `epoch`.
#[derive(Serialize, Deserialize)]
pub(super) enum ClaimRequest {
    /// "I may be promoted; change nothing, and tell me what you hold."
    Ask { epoch: Epoch },
    /// "I am the primary; follow me." `durable` is where its log ends now.
    Lead {
        epoch: Epoch,
        durable: Position,
        #[serde(default)]
        lineage: Option<Lineage>,
        #[serde(default)]
        is_alone: bool,
        /// How long either side may be silent, if the primary takes part in automatic failover.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        timeout: Option<Duration>,
        /// Whether automatic failover is in force, so that no record which the primary lacks was ever
        /// acknowledged.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        has_voters: bool,
    },
    /// "I am being promoted; take no more records, and tell me what you hold."
    Fence {
        epoch: Epoch,
        /// Whether the claimant gives up if another node has the epoch.
        #[serde(default)]
        gives_way: bool,
        /// Whether a member that has a primary is to refuse. A candidate may have been held up since it
        /// asked, and another elected meanwhile.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        spares_a_primary: bool,
    },
    /// "I am being promoted, and you are ahead; send me what my log lacks."
    Pull { epoch: Epoch, lineage: Lineage },
}

/// What a member reports of its role and its log, in answer to a [`ClaimRequest`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct MemberState {
    /// The role state from before the request if the request is accepted, and from after it otherwise.
    pub state: RoleState,
    /// The member's log. If the request is accepted, that log is durable, and does not change until the
    /// claimant sends more.
    pub lineage: Lineage,
    pub needs_snapshot: Option<Position>,
    pub bulletin: BulletinEntries,
    /// The latest policy that the member has applied.
    #[serde(default)]
    pub terms: Option<LoggedPolicy>,
    /// The epoch whose primary the member has caught up with, if the member has been running ever since.
    #[serde(default)]
    pub in_step: Option<Epoch>,
    #[serde(default)]
    pub level: Level,
    #[serde(default)]
    pub members: Members,
    /// Whether the claimant is refused because its data directory is a copy of the primary that this node
    /// follows.
    #[serde(default)]
    pub has_met_original: bool,
    /// `None` if neither the member's config nor its log has automatic failover.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<FailoverState>,
}

/// A member's part in automatic failover.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct FailoverState {
    pub wish: FailoverWish,
    /// The voters in the part of its log that the member has applied.
    pub voters: Voters,
    pub stance: Stance,
    /// Whether the member would stand if it had no primary.
    pub stands: bool,
    /// Whether the member is waiting to be the cluster's first primary.
    pub founds: bool,
}

/// The listener's first message.
#[derive(Serialize, Deserialize)]
pub(super) enum ClaimAnswer {
    Accepted(MemberState),
    Refused(MemberState),
    /// The node promises nothing, because it cannot write to its disk or the claimant is not a member.
    Unavailable(String),
}

impl Cluster {
    pub(super) fn member_state(&self, state: RoleState, history: &History) -> MemberState {
        MemberState {
            members: self.members(&state),
            has_met_original: false,
            failover: self.failover_state(&state),
            state,
            lineage: history.log().lineage(),
            needs_snapshot: history.needs_snapshot(),
            bulletin: self.bulletin.board.get(),
            terms: Some(self.quorum.policy_at(&self.store.latest())),
            in_step: self.contact.lock().in_step,
            level: Level::CURRENT,
        }
    }

    fn failover_state(&self, state: &RoleState) -> Option<FailoverState> {
        let voters = self.voters(state);
        let (stance, abstains) =
            self.suspicion.read(|it| (it.stance(self.host.now()), it.abstains));
        (self.config.failover.is_automatic() || !voters.is_empty()).then(|| FailoverState {
            wish: self.config.failover.into(),
            stance: if self.quorum.led_epoch().is_some() { Stance::Opposed } else { stance },
            stands: voters.contains(state.node) && !abstains,
            founds: self.may_found(state),
            voters,
        })
    }

    /// Sends `remote` a request. Returns the link and the member's state, which is an `Err` if the member
    /// refused.
    pub(super) async fn ask(
        &self,
        remote: &Remote,
        request: &ClaimRequest,
    ) -> Result<(Link, Result<MemberState, MemberState>), PeerError> {
        let link = self.peers.dial(&remote.url.address, Service::Standby).await?.link;
        exchange(link, request).await
    }
}

pub(super) async fn exchange(
    mut link: Link,
    request: &ClaimRequest,
) -> Result<(Link, Result<MemberState, MemberState>), PeerError> {
    link.sender.send(request).await?;
    match link.receiver.expect().await? {
        ClaimAnswer::Accepted(member_state) => Ok((link, Ok(member_state))),
        ClaimAnswer::Refused(member_state) => Ok((link, Err(member_state))),
        ClaimAnswer::Unavailable(reason) => Err(PeerError::Remote(reason)),
    }
}

#[cfg(test)]
impl MemberState {
    /// A seeded node with the log of [`Lineage::sketch`]. Node `a` is the primary of epoch 1, and the
    /// others are standbys that have stayed in step with it.
    pub fn sketch(node: u8, sketch: &str) -> MemberState {
        use crate::replication::{Role, Standing};
        let role = if node == b'a' { Role::Primary } else { Role::Standby };
        let standing = Standing { role, epoch: Epoch(1) };
        let state = RoleState::bootstrap(crate::log::NodeId(node.into()), standing);
        MemberState {
            state: RoleState { seeded: true, ..state },
            lineage: Lineage::sketch(sketch),
            needs_snapshot: None,
            bulletin: BulletinEntries::default(),
            terms: None,
            members: Members::default(),
            has_met_original: false,
            failover: None,
            in_step: (role == Role::Standby).then_some(Epoch(1)),
            level: Level::CURRENT,
        }
    }
}
