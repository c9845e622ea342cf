//! Becoming the primary under manual failover: ask the peers, promise the epoch, fence them, catch up, and only then write.
//!
//! Nothing changes until the peers' answers show that the promotion may go on, because a refusal after the
//! fence would leave the cluster without a primary.

use std::sync::Arc;

use futures_util::future::join_all;

use super::policy::LoggedPolicy;
use super::protocol::{self, ClaimRequest, MemberState};
use super::role::{Claim, RoleState};
use super::verdict::{Evidence, Loss};
use super::{Cluster, Consent, OnContest, RoleChange, RoleRefusal, best_log};
use crate::config::Remote;
use crate::log::{Epoch, Level, Lineage};
use crate::marks::Mark;
use crate::replication::peer::{PeerError, PeerSession, SAME_NODE_ID, Service};
use crate::replication::{ClientId, Role};
use crate::store::{Gate, History};

/// How many times a promotion tries to fence and catch up, so that one broken connection does not lose the
/// records of a peer that is still running.
const ATTEMPTS: usize = 3;

const NOT_ELECTED: &str = "no majority of the voters has elected this server, so promoting it turns \
                           automatic failover off until every member has caught up, and voters that \
                           come back could elect a second primary";

/// One promotion, once it has promised its epoch.
struct Promotion {
    claim: Claim,
    /// This node's role state before the promise.
    before: RoleState,
    /// Whether this node's log [came from a restore](RoleState::holds_a_restore).
    is_restored: bool,
    /// The peers that answered when they were asked.
    remotes: Vec<Remote>,
    consent: Consent,
    on_contest: OnContest,
    caller: ClientId,
}

impl Cluster {
    /// Asks every member for its state, and changes nothing. If the promotion may go on, returns the members
    /// that answered and what could be lost.
    pub(super) async fn poll_members(
        &self,
        epoch: Epoch,
        consent: Consent,
        on_contest: OnContest,
    ) -> Result<(Vec<Remote>, Loss), RoleRefusal> {
        let history = self.store.history();
        let state = self.current.get().state;
        let claim = Claim { epoch, node: state.node };
        if epoch < state.highest_epoch() || state.contests(claim) {
            return Err(RoleRefusal::Promised(state.highest_epoch()));
        }
        history.settle().await?;
        let is_restored = self.is_restored(&state, &history.log().lineage());
        let listed = &self.config.standby_remotes;
        let mut reached = Vec::new();
        let mut member_states = vec![self.candidate(state, &history, is_restored)];
        self.ask_all(listed, epoch, &mut reached, &mut member_states).await;
        let members = &member_states[best_of(&member_states)].members;
        let mut unlisted =
            members.unlisted(listed, &member_states.iter().map(|it| it.state.node).collect());
        if members.shares_an_address_with(listed) {
            self.ask_all(&std::mem::take(&mut unlisted), epoch, &mut reached, &mut member_states)
                .await;
        }
        for (remote, MemberState { state, .. }) in reached.iter().zip(&member_states[1..]) {
            let is_taken = on_contest == OnContest::GiveWay && state.contests(claim);
            if state.highest_epoch() > epoch || is_taken {
                let remote = remote.to_string();
                let epoch = state.highest_epoch();
                return Err(RoleRefusal::PeerIsAhead { remote, epoch });
            }
        }
        let best = &member_states[best_of(&member_states)];
        let terms = best.terms.expect("all are of this level, or stand in for one that is not");
        let has_voters = best.failover.as_ref().is_some_and(|it| !it.voters.is_empty());
        let evidence = self.evidence(&best.lineage, terms, &member_states);
        let loss = self.judge(&evidence, has_voters, consent);
        let explain = |risk: String| {
            let lacks = |remote| format!("; the log names {remote}, which standby_remotes lacks");
            RoleRefusal::MayLose(risk + &*unlisted.iter().map(lacks).collect::<String>())
        };
        Ok((reached, loss.map_err(explain)?))
    }

    /// Asks all `remotes` at once. Adds those that answer to `reached`, and their states to `member_states`.
    async fn ask_all(
        &self,
        remotes: &[Remote],
        epoch: Epoch,
        reached: &mut Vec<Remote>,
        member_states: &mut Vec<MemberState>,
    ) {
        let asks = remotes.iter().map(|remote| self.ask_state(remote, epoch, &member_states[0]));
        for (remote, answer) in remotes.iter().zip(join_all(asks).await) {
            match answer {
                Ok(member_state) => {
                    reached.push(remote.clone());
                    member_states.push(member_state);
                }
                Err(error) => tracing::warn!("cannot ask {remote}: {error}"),
            }
        }
    }

    /// This node's own state, as the election sees it. A restored log is given the generation that it is
    /// about to begin; otherwise the node would catch up on the very records that the restore left out.
    fn candidate(&self, state: RoleState, history: &History, is_restored: bool) -> MemberState {
        let mut own = self.member_state(state, history);
        if is_restored {
            own.lineage = own.lineage.branched(own.state.node);
        }
        own
    }

    pub(super) fn is_restored(&self, state: &RoleState, log: &Lineage) -> bool {
        state.holds_a_restore(log) && !self.store.is_follower()
    }

    async fn ask_state(
        &self,
        remote: &Remote,
        epoch: Epoch,
        own: &MemberState,
    ) -> Result<MemberState, PeerError> {
        let PeerSession { peer, link, .. } =
            self.peers.dial(&remote.url.address, Service::Standby).await?;
        if peer == own.state.node {
            return Err(PeerError::Refused(SAME_NODE_ID.to_owned()));
        }
        // A peer at the first format level reports its state only when it is fenced. Until then, assume that
        // it holds the same as this node.
        if link.level == Level::FIRST {
            let state = RoleState { node: peer, ..own.state.clone() };
            return Ok(MemberState { state, in_step: None, ..own.clone() });
        }
        let (_, Ok(member_state) | Err(member_state)) =
            protocol::exchange(link, &ClaimRequest::Ask { epoch }).await?;
        member_state
            .terms
            .map(|_| member_state)
            .ok_or(PeerError::Protocol("it names no policy".to_owned()))
    }

    fn evidence<'a>(
        &self,
        chosen: &'a Lineage,
        mut terms: LoggedPolicy,
        member_states: &'a [MemberState],
    ) -> Evidence<'a> {
        terms.standbys = terms.standbys.max(self.config.standby_remotes.len());
        Evidence { chosen, terms, member_states }
    }

    /// Decides whether the promotion may go on. If a possible loss stops it, the error explains the risk.
    fn judge(
        &self,
        evidence: &Evidence,
        has_voters: bool,
        consent: Consent,
    ) -> Result<Loss, String> {
        let loss = match has_voters {
            // A cluster of replicants acknowledges no writes, and its source has whatever it lacks.
            _ if self.store.is_follower() => Loss::None,
            true => Loss::Possible(NOT_ELECTED.to_owned()),
            false => evidence.loss(),
        };
        let needs_consent =
            || consent == Consent::NoLoss && (has_voters || evidence.needs_consent());
        match loss {
            Loss::Possible(risk) if needs_consent() => {
                Mark::PromotionRefused.hit();
                Err(risk)
            }
            loss => Ok(loss),
        }
    }

    pub(super) async fn promote(
        self: &Arc<Cluster>,
        epoch: Epoch,
        consent: Consent,
        on_contest: OnContest,
        caller: ClientId,
    ) -> Result<RoleChange, RoleRefusal> {
        let (remotes, _) = self.poll_members(epoch, consent, on_contest).await?;
        let claim = Claim { epoch, node: self.store.node() };
        let promised = self.change(Some(caller), move |state| {
            let before = state.clone();
            if epoch < state.highest_epoch() || state.contests(claim) {
                return Err(RoleRefusal::Promised(state.highest_epoch()));
            }
            state.promise = Some(claim);
            Ok(before)
        });
        let before = promised.await??;
        Mark::PromotionBegun.hit();
        let is_restored = self.is_restored(&before, &self.store.history().log().lineage());
        let promotion =
            Promotion { claim, before, is_restored, remotes, consent, on_contest, caller };
        self.with_gate(promotion.before.standing, Gate::Paused, self.take_over(&promotion)).await
    }

    async fn take_over(
        self: &Arc<Cluster>,
        promotion: &Promotion,
    ) -> Result<RoleChange, RoleRefusal> {
        let &Promotion { claim, is_restored, consent, caller, .. } = promotion;
        let member_states = self.fence_and_catch_up(promotion).await?;

        let history = self.under_claim(claim, self.store.quiet_history()).await??;
        history.settle().await?;
        let lineage =
            if is_restored { member_states[0].lineage.clone() } else { history.log().lineage() };
        let logged = self.quorum.policy_at(&self.store.latest());
        let evidence = self.evidence(&lineage, logged, &member_states);
        let loss = self.judge(&evidence, self.has_voters(), consent);
        let loss = loss.map_err(RoleRefusal::MayLoseAfterFence)?;
        let was_forced =
            evidence.leaves_no_quorum(LoggedPolicy::adopt(Some(logged), &self.config).quorum());
        let describe = move |state: &mut RoleState| {
            state.seeded = !is_restored;
            state.was_forced = was_forced;
        };
        let taints_caller = self.take_office(claim, member_states, Some(caller), describe).await?;
        let change = RoleChange { taints_caller, loss: Some(loss), taken_epoch: None };
        if let Some(warning) = change.warning() {
            Mark::PromotionMayLose.hit();
            tracing::warn!("{warning}");
        }
        Ok(change)
    }

    /// Fences the peers, and pulls what this node lacks from the most advanced. Returns the state of every
    /// node that was reached in any attempt, this node's first.
    async fn fence_and_catch_up(
        self: &Arc<Cluster>,
        promotion: &Promotion,
    ) -> Result<Vec<MemberState>, RoleRefusal> {
        let &Promotion { claim, caller, .. } = promotion;
        let mut all = Vec::new();
        for _ in 0..ATTEMPTS {
            let (remotes, member_states) =
                match self.under_claim(claim, self.fence(promotion)).await {
                    Err(_) if self.current.read(|current| current.state.honours(claim)) => continue,
                    Ok(Err(RoleRefusal::Contested(_)))
                        if promotion.on_contest == OnContest::GiveWay =>
                    {
                        Mark::PromotionGaveWay.hit();
                        let reason = format!("another server claims epoch {} too", claim.epoch);
                        return Err(RoleRefusal::GaveWay { reason });
                    }
                    Ok(Err(RoleRefusal::Contested(reason))) => {
                        return Err(self.break_over(claim, reason, caller).await);
                    }
                    fenced => fenced??,
                };
            Mark::PromotionFenced.hit();
            let best = best_of(&member_states);
            let target = member_states[best].lineage.clone();
            all.extend(member_states);
            let Some(source) = best.checked_sub(1).map(|index| remotes[index]) else {
                return Ok(all);
            };
            match self.catch_up(claim, source, &target, false, Some(caller)).await {
                Ok(()) => return Ok(all),
                Err(error) => tracing::warn!("cannot catch up from {source}: {error}"),
            }
        }
        if all.is_empty() { Err(RoleRefusal::Overtaken(self.standing())) } else { Ok(all) }
    }

    /// Fences every peer at once. Returns the peers that answered, and a list of this node's state followed
    /// by theirs.
    async fn fence<'a>(
        &self,
        promotion: &'a Promotion,
    ) -> Result<(Vec<&'a Remote>, Vec<MemberState>), RoleRefusal> {
        let &Promotion { claim, ref before, is_restored, ref remotes, .. } = promotion;
        let own = self.candidate(before.clone(), &*self.store.quiet_history().await?, is_restored);
        let gives_way = promotion.on_contest == OnContest::GiveWay;
        let request =
            ClaimRequest::Fence { epoch: claim.epoch, gives_way, spares_a_primary: false };
        let answers = join_all(remotes.iter().map(|remote| self.ask(remote, &request))).await;
        let mut reached = Vec::new();
        let mut member_states = vec![own];
        for (remote, answer) in remotes.iter().zip(answers) {
            match answer {
                Ok((_, Ok(member_state))) => {
                    reached.push(remote);
                    member_states.push(member_state);
                }
                Ok((_, Err(MemberState { state, .. }))) if state.contests(claim) => {
                    return Err(RoleRefusal::Contested(
                        state.explain_contest(&remote.to_string(), claim.epoch),
                    ));
                }
                Ok((_, Err(MemberState { state, .. }))) => {
                    return Err(RoleRefusal::PeerIsAhead {
                        remote: remote.to_string(),
                        epoch: state.highest_epoch(),
                    });
                }
                Err(error) => tracing::warn!("cannot fence {remote}: {error}"),
            }
        }
        Ok((reached, member_states))
    }

    async fn break_over(
        self: &Arc<Cluster>,
        claim: Claim,
        reason: String,
        caller: ClientId,
    ) -> RoleRefusal {
        let refusal = RoleRefusal::Contested(reason.clone());
        let broken = self.change(Some(caller), move |state| {
            if state.honours(claim) {
                state.break_at(claim.epoch, reason);
            }
        });
        broken.await.map_or_else(RoleRefusal::from, |()| refusal)
    }
}

fn best_of(member_states: &[MemberState]) -> usize {
    // When a node is promoted out of `detected_broken_config`, the operator has chosen its log, so that log
    // wins.
    let is_named = member_states[0].state.standing.role == Role::DetectedBrokenConfig;
    if is_named { 0 } else { best_log::most_advanced(member_states) }
}
