//! Carries out an [`Election`], and holds the task by which a standby stands when it has no primary.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::election::{Defeat, Election, Motive, Step, Timing, Vote};
use super::protocol::{ClaimRequest, MemberState};
use super::role::{Claim, Mandate, RoleState};
use super::suspicion::{Stance, Suspicion};
use super::verdict::{ANOTHER_HISTORY, Loss};
use super::{Cluster, Consent, RoleChange, RoleRefusal};
use crate::config::Remote;
use crate::log::{Epoch, Lineage, Rank};
use crate::marks::Mark;
use crate::replication::retry::Backoff;
use crate::replication::{ClientId, ElectionCause, Role};
use crate::store::Gate;

/// The members that have accepted a request, and what each has said.
type Answers = Vec<(Remote, MemberState)>;

/// An election that a majority is ready for. Nothing has changed yet.
pub(super) struct Campaign {
    election: Election,
    epoch: Epoch,
    /// This node's role state when it asked.
    before: RoleState,
    to_fence: Vec<Remote>,
}

impl Cluster {
    /// Starts the task by which this node stands, unless it runs already.
    pub(super) async fn take_part_in_elections(self: &Arc<Cluster>) {
        if let Some(tasks) = self.transition.lock().await.as_mut().filter(|it| it.is_empty()) {
            let node = self.store.node();
            tracing::info!(target: "understudy::role", %node, "this server takes part in elections");
            tasks.push(self.host.spawn(self.clone().stand_when_needed()));
        }
    }

    async fn stand_when_needed(self: Arc<Cluster>) {
        let longest_pause = self.peers.heartbeat.min(self.config.failover.timeout_ms.get() / 2);
        let mut backoff = Backoff::new(longest_pause);
        loop {
            self.wait_for_vacancy().await;
            let settled = self.next_settling();
            match self.stand().await {
                Ok(()) => {}
                Err(RoleRefusal::Defeated(Defeat::Yielded)) => {
                    Mark::ElectionYielded.hit();
                    self.suspicion.update(|suspicion| suspicion.note_yielded(self.host.now()));
                }
                Err(RoleRefusal::Defeated(Defeat::Opposed)) => Mark::ElectionOpposed.hit(),
                Err(refusal) => tracing::debug!("{refusal}"),
            }
            // A primary that comes and goes meanwhile is a new reason to stand at once.
            tokio::select! {
                biased;
                () = settled => backoff = Backoff::new(longest_pause),
                () = backoff.wait(&self.host) => {}
            }
        }
    }

    /// Completes when this node has next begun to lead or to follow a primary, counted from the call.
    pub(super) fn next_settling(&self) -> impl Future<Output = ()> {
        let so_far = self.suspicion.read(|suspicion| suspicion.times_settled);
        self.suspicion.wait_until(move |suspicion| suspicion.times_settled > so_far)
    }

    /// Waits until this node is a standby that may stand.
    async fn wait_for_vacancy(&self) {
        loop {
            let from = self.suspicion.read(Suspicion::stands_from);
            let changed = self.suspicion.wait_until(|suspicion| suspicion.stands_from() != from);
            match from.map(|from| from.since(self.host.now())) {
                _ if self.standing().role != Role::Standby => {
                    self.current.wait_until(|it| it.state.standing.role == Role::Standby).await;
                }
                Some(left) if left.is_zero() => return,
                Some(left) => drop(self.host.timeout(left, changed).await),
                None => changed.await,
            }
        }
    }

    async fn stand(self: &Arc<Cluster>) -> Result<(), RoleRefusal> {
        if self.may_found(&self.current.get().state) {
            return self.found().await;
        }
        let yields = self.suspicion.read(|suspicion| suspicion.yields(self.host.now()));
        let campaign = self.canvass(Motive::Suspicion { yields }).await?;
        let (stance, cause) = self.suspicion.read(|it| (it.stance(self.host.now()), it.cause));
        if stance != Stance::Free {
            return Err(Defeat::Opposed.into());
        }
        self.run_unless_busy(campaign, cause).await
    }

    /// Runs `campaign` to its end, unless an operator's call is under way.
    pub(super) async fn run_unless_busy(
        self: &Arc<Cluster>,
        campaign: Campaign,
        cause: ElectionCause,
    ) -> Result<(), RoleRefusal> {
        let cluster = self.clone();
        let run = async move {
            let _one_at_a_time = cluster.operator.try_lock().map_err(|_| Defeat::Yielded)?;
            cluster.run_campaign(campaign, cause, None).await.map(drop)
        };
        self.host.uncancellable(run).await
    }

    /// Asks the members whether they would elect this node, and changes nothing.
    pub(super) async fn canvass(&self, motive: Motive) -> Result<Campaign, RoleRefusal> {
        let history = self.store.history();
        history.check_failure()?;
        history.settle().await?;
        let before = self.current.get().state;
        let own = self.member_state(before.clone(), &history);
        let own_vote = vote_of(&own);
        if matches!(motive, Motive::Suspicion { .. }) && own_vote.priority == 0 {
            return Err(Defeat::MayNotLead.into());
        }
        let remotes = &self.config.standby_remotes;
        let timing = Timing { patience: self.peers.patience, grace: self.election_heartbeat() };
        let mut election =
            Election::begin(self.host.now(), own_vote, remotes.len(), motive, timing);
        let request = ClaimRequest::Ask { epoch: before.highest_epoch() };
        let (step, answers) = self.gather(&mut election, remotes, &request, &own.lineage).await;
        let epoch = match step {
            Step::Promise(epoch) => epoch,
            Step::GiveUp(defeat) => return Err(defeat.into()),
            _ => unreachable!("nothing is pulled or led before a promise"),
        };
        // Only an operator may have the members of another history give it up.
        let is_fenced = |(_, member): &(Remote, MemberState)| {
            matches!(motive, Motive::Order { .. }) || has_a_say(member, &own.lineage)
        };
        let to_fence = answers.into_iter().filter(is_fenced).map(|(remote, _)| remote).collect();
        Ok(Campaign { election, epoch, before, to_fence })
    }

    /// Prepares the election that an operator's promotion is under automatic failover. Returns `None` if the
    /// promotion is to be a manual one.
    pub(super) async fn canvass_by_order(
        &self,
        least: Epoch,
        consent: Consent,
    ) -> Result<Option<Campaign>, RoleRefusal> {
        if !self.has_voters() || self.standing().role == Role::DetectedBrokenConfig {
            return Ok(None);
        }
        match self.canvass(Motive::Order { least }).await {
            Err(RoleRefusal::Defeated(Defeat::Manual)) => Ok(None),
            Err(RoleRefusal::Defeated(Defeat::NoMajority { .. }))
                if consent == Consent::AcceptLoss =>
            {
                Ok(None)
            }
            Ok(_) if self.config.failover.priority == 0 => Err(Defeat::MayNotLead.into()),
            canvassed => canvassed.map(Some),
        }
    }

    /// The caller holds the operator's lock. If the role changes, every client but `caller` is disconnected.
    pub(super) async fn run_campaign(
        self: &Arc<Cluster>,
        campaign: Campaign,
        cause: ElectionCause,
        caller: Option<ClientId>,
    ) -> Result<RoleChange, RoleRefusal> {
        let claim = Claim { epoch: campaign.epoch, node: self.store.node() };
        let before = campaign.before.clone();
        let promise = move |state: &mut RoleState| {
            // A primary or a candidate that has turned up meanwhile ends any election but an operator's.
            let has_moved = (state.standing, state.promise) != (before.standing, before.promise);
            if has_moved && cause != ElectionCause::Operator || state.highest_epoch() >= claim.epoch
            {
                return Err(RoleRefusal::Overtaken(state.standing));
            }
            state.promise = Some(claim);
            // A voter has lost nothing that it acknowledged, or it would have another node id.
            state.seeded = true;
            Ok(())
        };
        self.change(caller, promise).await??;
        self.suspicion.update(|suspicion| suspicion.vote(self.host.now()));
        Mark::ElectionBegun.hit();
        let standing = campaign.before.standing;
        self.with_gate(standing, Gate::Paused, self.win(campaign, claim, cause, caller)).await
    }

    async fn win(
        self: &Arc<Cluster>,
        Campaign { mut election, to_fence, .. }: Campaign,
        claim: Claim,
        cause: ElectionCause,
        caller: Option<ClientId>,
    ) -> Result<RoleChange, RoleRefusal> {
        let own = self.settled_state(claim).await?;
        election.begin_fencing(self.host.now(), vote_of(&own), to_fence.len());
        let spares_a_primary = cause != ElectionCause::Operator;
        let request = ClaimRequest::Fence { epoch: claim.epoch, gives_way: true, spares_a_primary };
        let fence = self.gather(&mut election, &to_fence, &request, &own.lineage);
        let (mut step, fenced) = self.under_claim(claim, fence).await?;
        Mark::PromotionFenced.hit();
        while let Step::Pull(node) = step {
            let (remote, source) = (fenced.iter().find(|(_, member)| member.state.node == node))
                .expect("each vote came in an answer");
            self.suspicion.update(|suspicion| suspicion.is_catching_up = true);
            let pulled = self.catch_up(claim, remote, &source.lineage, true, caller).await;
            self.suspicion.update(|suspicion| {
                suspicion.is_catching_up = false;
                suspicion.vote(self.host.now());
            });
            if let Err(error) = pulled {
                tracing::warn!("cannot catch up from {remote}: {error}");
            }
            election.end_pull(vote_of(&self.settled_state(claim).await?), node);
            step = election.step(self.host.now());
        }
        match step {
            Step::Lead => {}
            Step::GiveUp(defeat) => return Err(defeat.into()),
            _ => unreachable!("the fence has ended, and nothing is left to pull"),
        }
        let parts_with = |member: &MemberState| {
            !has_a_say(member, &own.lineage) && !member.lineage.is_prefix_of(&own.lineage)
        };
        let loss = match fenced.iter().any(|(_, member)| parts_with(member)) {
            true => Loss::Possible(ANOTHER_HISTORY.to_owned()),
            false => Loss::None,
        };
        let members = fenced.into_iter().map(|(_, member)| member).collect();
        let elect = move |state: &mut RoleState| state.mandate = Mandate::Election(cause);
        let taints_caller = self.take_office(claim, members, caller, elect).await?;
        Mark::ElectionWon.hit();
        *self.elections_won.lock().entry(cause).or_default() += 1;
        Ok(RoleChange { taints_caller, loss: Some(loss), taken_epoch: Some(claim.epoch) })
    }

    /// This node's state once every earlier stream has ended, and its whole log is durable and applied.
    async fn settled_state(&self, claim: Claim) -> Result<MemberState, RoleRefusal> {
        let history = self.under_claim(claim, self.store.quiet_history()).await??;
        history.settle().await?;
        Ok(self.member_state(self.current.get().state, &history))
    }

    /// Sends `request` to all `remotes` at once, until `election` has a step other than waiting.
    async fn gather(
        &self,
        election: &mut Election,
        remotes: &[Remote],
        request: &ClaimRequest,
        ours: &Lineage,
    ) -> (Step, Answers) {
        let mut asks = FuturesUnordered::new();
        for remote in remotes {
            asks.push(async move { (remote, self.ask(remote, request).await) });
        }
        let mut answers = Answers::new();
        loop {
            let now = self.host.now();
            let left = match election.step(now) {
                Step::Wait(until) => until.since(now),
                step => return (step, answers),
            };
            let Some(Some((remote, answer))) = self.host.timeout(left, asks.next()).await else {
                continue;
            };
            let accepted = match answer {
                Ok((_, answer)) => answer.ok(),
                Err(error) => {
                    tracing::debug!("cannot ask {remote}: {error}");
                    None
                }
            };
            let vote = accepted.as_ref().filter(|member| has_a_say(member, ours)).map(|member| {
                match member.lineage.is_foreign_to(ours) {
                    // It has come only part of the way through a log that began in an earlier generation, whose
                    // epochs and voters mean nothing now.
                    true => Vote { rank: Rank::default(), priority: 0, ..vote_of(member) },
                    false => vote_of(member),
                }
            });
            election.hear(self.host.now(), vote);
            answers.extend(accepted.map(|member| (remote.clone(), member)));
        }
    }
}

/// Whether `member` takes part in an election for the log `ours`. A broken config, a restore and another
/// cluster's directory all wait for an operator.
fn has_a_say(MemberState { state, lineage, .. }: &MemberState, ours: &Lineage) -> bool {
    state.standing.role != Role::DetectedBrokenConfig
        && !state.holds_a_restore(lineage)
        && !lineage.is_unrelated_to(ours)
        && (!lineage.is_foreign_to(ours) || lineage.is_prefix_of(ours))
}

fn vote_of(MemberState { state, lineage, failover, .. }: &MemberState) -> Vote {
    let failover = failover.clone().unwrap_or_default();
    Vote {
        node: state.node,
        highest_epoch: state.highest_epoch(),
        rank: lineage.rank(),
        priority: if failover.stands { failover.wish.priority } else { 0 },
        voters: failover.voters,
        stance: failover.stance,
    }
}
