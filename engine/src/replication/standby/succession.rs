//! The steps that a manual promotion and an election share, once they have fenced their peers.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::protocol::{ClaimRequest, MemberState};
use super::role::{Claim, RoleState};
use super::{Cluster, OWN_SETTINGS, RoleRefusal};
use crate::config::Remote;
use crate::log::{Lineage, Position};
use crate::marks::Mark;
use crate::replication::bulletin::BulletinEntries;
use crate::replication::peer::PeerError;
use crate::replication::stream::{self, Follower};
use crate::replication::{ClientId, Role};
use crate::store::StoreError;

impl Cluster {
    /// Makes this node's log the same as `target`, which the fenced `source` holds. With `has_voters`, no
    /// record that `target` lacks was ever acknowledged.
    pub(super) async fn catch_up(
        self: &Arc<Cluster>,
        claim: Claim,
        source: &Remote,
        target: &Lineage,
        has_voters: bool,
        caller: Option<ClientId>,
    ) -> Result<(), PeerError> {
        // A primary that turns out to be behind steps down first, since it cannot take another node's records
        // while it serves its clients.
        let step_down = self.change(caller, |state| {
            if state.standing.role == Role::Primary {
                state.take_role(Role::Standby, state.standing.epoch);
            }
        });
        step_down.await?;
        let pull = async {
            if has_voters {
                self.give_up_tail(target).await?;
            }
            let history = self.store.quiet_history().await?;
            // The last primary's announcement of what is acknowledged does not apply to the records pulled
            // here.
            history.require_acknowledgement();
            let lineage = history.log().lineage();
            let (mut link, answer) =
                self.ask(source, &ClaimRequest::Pull { epoch: claim.epoch, lineage }).await?;
            answer.map_err(|_| PeerError::Superseded)?;
            let heartbeat = self.peers.heartbeat;
            let follower = CatchUp { target: target.tip().position };
            stream::receive(&self.host, &self.store, &mut link, heartbeat, &follower).await
        };
        self.under_claim(claim, pull).await??;
        Mark::PromotionCaughtUp.hit();
        Ok(())
    }

    /// Makes this node the primary, once it has fenced `members`. `describe` says in the new role state how
    /// that came about. Returns whether the role has changed.
    pub(super) async fn take_office(
        self: &Arc<Cluster>,
        claim: Claim,
        members: Vec<MemberState>,
        caller: Option<ClientId>,
        describe: impl FnOnce(&mut RoleState) + Send + 'static,
    ) -> Result<bool, RoleRefusal> {
        let adopt = move |board: &mut BulletinEntries| {
            members.into_iter().for_each(|member_state| board.adopt(member_state.bulletin));
        };
        self.bulletin.change(adopt).await.map_err(StoreError::from)?;

        Mark::PromotionDecided.hit();
        let assumed = self.change(caller, move |state| {
            let was = state.standing.role;
            // A primary that resigns while it moves to a higher epoch becomes a standby at that epoch.
            let has_resigned = state.standing.epoch == claim.epoch;
            if !state.honours(claim) || state.contests(claim) || has_resigned {
                return Err(RoleRefusal::Overtaken(state.standing));
            }
            state.take_role(Role::Primary, claim.epoch);
            describe(state);
            Ok(was)
        });
        let was = assumed.await??;
        Mark::PromotionTookOver.hit();
        Ok(was != Role::Primary)
    }

    /// Gives up the records that `winner`, a later epoch's log under automatic failover, does not have.
    pub(super) async fn give_up_tail(&self, winner: &Lineage) -> Result<(), StoreError> {
        let ours = self.store.quiet_history().await?.log().lineage();
        if ours.is_deposed_by(winner) && ours.forks_from(winner) {
            self.store.set_aside_tail(ours.agrees_until(winner), OWN_SETTINGS).await?;
        }
        Ok(())
    }
}

/// Follows a fenced peer to the end of its log.
struct CatchUp {
    target: Position,
}

impl Follower for CatchUp {
    fn heard(&self, _: Option<Position>) {}

    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        Ok(if durable >= self.target { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}
