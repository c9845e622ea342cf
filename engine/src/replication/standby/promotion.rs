//! Becoming the primary: promise the epoch, fence the peers, catch up, and only then write.

use std::ops::ControlFlow;
use std::sync::Arc;

use futures_util::future::join_all;

use super::protocol::{Request, Witness};
use super::role::{Claim, RoleState};
use super::{Cluster, Refusal, RoleChange, election};
use crate::config::Remote;
use crate::log::{Epoch, Position};
use crate::marks::Mark;
use crate::replication::bulletin::Board;
use crate::replication::peer::PeerError;
use crate::replication::stream::{self, Follower};
use crate::replication::{ClientId, Role};
use crate::store::{Gate, StoreError};

/// A broken connection should not cost the records of a peer that is still there.
const ATTEMPTS: usize = 3;

impl Cluster {
    pub(super) async fn promote(
        self: &Arc<Cluster>,
        epoch: Epoch,
        caller: ClientId,
    ) -> Result<RoleChange, Refusal> {
        let claim = Claim { epoch, node: self.store.node() };
        let promised = self.change(Some(caller), move |state| {
            let before = state.clone();
            if epoch < state.highest_epoch() || state.contests(claim) {
                return Err(Refusal::Promised(state.highest_epoch()));
            }
            state.promise = Some(claim);
            Ok(before)
        });
        let before = promised.await??;
        self.with_gate(before.standing, Gate::Paused, self.take_over(claim, &before, caller)).await
    }

    async fn take_over(
        self: &Arc<Cluster>,
        claim: Claim,
        before: &RoleState,
        caller: ClientId,
    ) -> Result<RoleChange, Refusal> {
        let witnesses = self.fence_and_catch_up(claim, before, caller).await?;

        let history = self.under_claim(claim, self.store.quiet_history()).await??;
        history.settle().await?;
        let mut terms = self.terms_at(&self.store.latest());
        terms.standbys = terms.standbys.max(self.config.standby_remotes.len());
        // A cluster of replicants acknowledges no writes, and its source has whatever it lacks.
        let risk = election::risk_of_loss(&history.log.lineage(), &witnesses, &terms)
            .filter(|_| !self.store.only_copies());
        let adopt = move |board: &mut Board| {
            witnesses.into_iter().for_each(|witness| board.adopt(witness.bulletin));
        };
        self.bulletin.change(adopt).await.map_err(StoreError::from)?;

        let assumed = self.change(Some(caller), move |state| {
            let was = state.standing.role;
            if !state.honours(claim) || state.contests(claim) {
                return Err(Refusal::Overtaken(state.standing));
            }
            state.take_role(Role::Primary, claim.epoch);
            state.seeded = true;
            Ok(was)
        });
        let taints_caller = assumed.await?? != Role::Primary;
        let warning = risk.map(|risk| {
            Mark::PromotionMayLose.hit();
            let warning =
                format!("this promotion cannot rule out the loss of acknowledged writes: {risk}");
            tracing::warn!("{warning}");
            warning
        });
        Ok(RoleChange { taints_caller, warnings: warning.into_iter().collect() })
    }

    /// Returns every node that was reached in any attempt, this one first.
    async fn fence_and_catch_up(
        self: &Arc<Cluster>,
        claim: Claim,
        before: &RoleState,
        caller: ClientId,
    ) -> Result<Vec<Witness>, Refusal> {
        let mut all = Vec::new();
        for _ in 0..ATTEMPTS {
            let (remotes, witnesses) =
                match self.under_claim(claim, self.fence(claim, before)).await {
                    Err(_) if self.current.read(|current| current.state.honours(claim)) => continue,
                    Ok(Err(Refusal::Contested(reason))) => {
                        return Err(self.break_over(claim, reason, caller).await);
                    }
                    fenced => fenced??,
                };
            // On the way out of broken config, the node that the operator names wins.
            let is_named = before.standing.role == Role::DetectedBrokenConfig;
            let best = if is_named { 0 } else { election::most_advanced(&witnesses) };
            let target = witnesses[best].lineage.tip().position;
            all.extend(witnesses);
            let Some(source) = best.checked_sub(1).map(|index| remotes[index]) else {
                return Ok(all);
            };
            match self.catch_up(claim, source, target, caller).await {
                Ok(()) => return Ok(all),
                Err(error) => tracing::warn!("cannot catch up from {source}: {error}"),
            }
        }
        if all.is_empty() { Err(Refusal::Overtaken(self.standing())) } else { Ok(all) }
    }

    /// Fences every peer at once. Returns those that answered, and their accounts after this
    /// node's own.
    async fn fence(
        &self,
        claim: Claim,
        before: &RoleState,
    ) -> Result<(Vec<&Remote>, Vec<Witness>), Refusal> {
        let own = self.witness(before.clone(), &*self.store.quiet_history().await?);
        let request = Request::Fence { epoch: claim.epoch };
        let remotes = &self.config.standby_remotes;
        let answers = join_all(remotes.iter().map(|remote| self.ask(remote, &request))).await;
        let (mut reached, mut witnesses) = (Vec::new(), vec![own]);
        for (remote, answer) in remotes.iter().zip(answers) {
            match answer {
                Ok((_, Ok(witness))) => {
                    reached.push(remote);
                    witnesses.push(witness);
                }
                Ok((_, Err(Witness { state, .. }))) if state.contests(claim) => {
                    return Err(Refusal::Contested(
                        state.explain_contest(&remote.to_string(), claim.epoch),
                    ));
                }
                Ok((_, Err(Witness { state, .. }))) => {
                    return Err(Refusal::PeerIsAhead {
                        remote: remote.to_string(),
                        epoch: state.highest_epoch(),
                    });
                }
                Err(error) => tracing::warn!("cannot fence {remote}: {error}"),
            }
        }
        Ok((reached, witnesses))
    }

    async fn break_over(
        self: &Arc<Cluster>,
        claim: Claim,
        reason: String,
        caller: ClientId,
    ) -> Refusal {
        let refusal = Refusal::Contested(reason.clone());
        let broken = self.change(Some(caller), move |state| {
            if state.honours(claim) {
                state.break_at(claim.epoch, reason);
            }
        });
        broken.await.map_or_else(Refusal::from, |()| refusal)
    }

    async fn catch_up(
        self: &Arc<Cluster>,
        claim: Claim,
        source: &Remote,
        target: Position,
        caller: ClientId,
    ) -> Result<(), PeerError> {
        // A primary that turns out to be behind cannot take records under its clients' feet.
        let step_down = self.change(Some(caller), |state| {
            if state.standing.role == Role::Primary {
                state.take_role(Role::Standby, state.standing.epoch);
            }
        });
        step_down.await?;
        let pull = async {
            let lineage = self.store.quiet_history().await?.log.lineage();
            let (mut link, answer) =
                self.ask(source, &Request::Pull { epoch: claim.epoch, lineage }).await?;
            answer.map_err(|_| PeerError::Superseded)?;
            let heartbeat = self.peers.heartbeat;
            stream::receive(&self.host, &self.store, &mut link, heartbeat, &CatchUp { target })
                .await
        };
        self.under_claim(claim, pull).await??;
        Mark::PromotionCaughtUp.hit();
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
