//! Answering a member that has dialled this node.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::loyalty::Loyalty;
use super::membership::WAS_REMOVED;
use super::protocol::{ClaimAnswer, ClaimRequest, MemberState};
use super::role::{Claim, ClaimPurpose};
use super::{CLUSTER_HOLD, Cluster};
use crate::host::Timestamp;
use crate::log::{Generation, Level, NodeId, Position};
use crate::marks::Mark;
use crate::replication::ElectionCause;
use crate::replication::peer::{PeerError, PeerSession, SAME_NODE_ID};
use crate::replication::stream::{self, Echo, Follower, Note, Probe, Source};
use crate::store::StoreError;

/// How long a node waits for its log to be applied before it answers `Ask`, so that it can report the latest
/// policy.
const APPLY_WAIT_MAX: Duration = Duration::from_millis(200);

impl Cluster {
    pub(in crate::replication) async fn serve(
        self: &Arc<Cluster>,
        session: PeerSession,
    ) -> Result<(), PeerError> {
        if session.peer == self.store.node() {
            return self.meet_twin(session).await.map(|never| match never {});
        }
        let PeerSession { peer, started, mut link, .. } = session;
        let request: ClaimRequest = link.receiver.expect().await?;
        if let Some(refusal) = self.turn_away(peer, started, &request) {
            return link.sender.send(&refusal).await;
        }
        let ours = self.store.history().log().lineage();
        let (epoch, intent, is_foreign, is_prefix) = match &request {
            ClaimRequest::Ask { .. } => return link.sender.send(&self.answer_ask().await).await,
            // This node holds a restored backup, and the claimant is of the generation that was backed up.
            // Following it would undo the restore, so treat it as another generation.
            ClaimRequest::Lead { epoch, lineage: Some(theirs), .. }
                if self.current.read(|current| current.state.holds_a_restore(&ours))
                    && !ours.is_foreign_to(theirs)
                    && ours.tip() != theirs.tip() =>
            {
                (*epoch, ClaimPurpose::Lead, true, false)
            }
            ClaimRequest::Lead { epoch, lineage: Some(theirs), .. } => {
                (*epoch, ClaimPurpose::Lead, ours.is_foreign_to(theirs), ours.is_prefix_of(theirs))
            }
            ClaimRequest::Lead { epoch, lineage: None, .. } => {
                (*epoch, ClaimPurpose::Lead, ours.generation() != Generation::default(), false)
            }
            ClaimRequest::Fence { epoch, gives_way: true, .. } => {
                (*epoch, ClaimPurpose::Bid, false, false)
            }
            ClaimRequest::Fence { epoch, .. } | ClaimRequest::Pull { epoch, .. } => {
                (*epoch, ClaimPurpose::Fence, false, false)
            }
        };
        // In a cluster of replicants, the source decides the generation, so a different one is no reason to
        // refuse.
        let is_foreign = is_foreign && !self.store.is_follower();
        let claim = Claim { epoch, node: peer };
        let heard = self.change(None, move |state| {
            let before = state.clone();
            let is_heard = !is_foreign || state.accepts_other_generation(claim, is_prefix);
            if is_heard && state.hear_claim(claim, intent) {
                Ok(before)
            } else {
                Err(state.clone())
            }
        });
        let state = match heard.await {
            Ok(Ok(before)) => before,
            Ok(Err(state)) => {
                let member_state = self.member_state(state, &self.store.history());
                return link.sender.send(&ClaimAnswer::Refused(member_state)).await;
            }
            Err(error) => {
                return link.sender.send(&ClaimAnswer::Unavailable(error.to_string())).await;
            }
        };
        let heartbeat = self.peers.heartbeat;
        let _loyal = Loyalty::begin(&self.host, &self.suspicion, intent);
        let work = async {
            match &request {
                ClaimRequest::Fence { .. } => Mark::FenceAccepted.hit(),
                ClaimRequest::Lead { lineage: Some(theirs), has_voters: true, .. } => {
                    // Its config may say manual, but the node can be made a voter for as long as others' do not.
                    self.take_part_in_elections().await;
                    self.give_up_tail(theirs).await?;
                }
                _ => {}
            }
            let member_state = self.member_state(state, &*self.store.quiet_history().await?);
            link.sender.send(&ClaimAnswer::Accepted(member_state)).await?;
            match request {
                ClaimRequest::Ask { .. } | ClaimRequest::Fence { .. } => Ok(()),
                ClaimRequest::Pull { lineage, .. } => {
                    let host = &self.host;
                    let store = &self.store;
                    Err(stream::send(host, store, &mut link, &lineage, heartbeat, &CatchUpSource)
                        .await)
                }
                ClaimRequest::Lead { durable, is_alone, timeout, .. } => {
                    // If the primary is going on alone, this standby is no longer in step, even if its log
                    // does not show that yet.
                    self.contact.lock().in_step.take_if(|_| is_alone);
                    let level = link.level;
                    let seeded_at = durable;
                    let standby =
                        StandbySession { cluster: self, claim, started, seeded_at, level, timeout };
                    // Another primary's rounds mean nothing to this one.
                    self.read_requests.update(|requests| requests.echo.round = 0);
                    let heartbeat = self.heartbeat_for(timeout);
                    stream::receive(&self.host, &self.store, &mut link, heartbeat, &standby).await
                }
            }
        };
        let outcome = self.under_claim(claim, work).await?;
        if intent == ClaimPurpose::Lead {
            let cause = match outcome {
                Err(PeerError::Silent(_)) => ElectionCause::PrimarySilent,
                _ => ElectionCause::PrimaryClosed,
            };
            self.suspicion.update(|suspicion| suspicion.cause = cause);
        }
        outcome
    }

    /// Returns a refusal if the request must not even be considered, so that it cannot change the role state.
    fn turn_away(
        &self,
        node: NodeId,
        started: Option<Timestamp>,
        request: &ClaimRequest,
    ) -> Option<ClaimAnswer> {
        let (claim, lineage) = match request {
            ClaimRequest::Lead { epoch, lineage, .. } => {
                (Claim { epoch: *epoch, node }, lineage.as_ref())
            }
            ClaimRequest::Ask { epoch }
            | ClaimRequest::Fence { epoch, .. }
            | ClaimRequest::Pull { epoch, .. } => (Claim { epoch: *epoch, node }, None),
        };
        let history = self.store.history();
        if let Err(error) = history.log().check_health() {
            Some(ClaimAnswer::Unavailable(error.to_string()))
        } else if self.is_removed_claimant(claim, lineage) {
            Some(ClaimAnswer::Unavailable(WAS_REMOVED.to_owned()))
        } else if matches!(request, ClaimRequest::Fence { spares_a_primary: true, .. })
            && self.has_another_primary(node)
        {
            Some(ClaimAnswer::Refused(self.member_state(self.current.get().state, &history)))
        } else if self.contact.lock().leaders.is_copy(claim, started) {
            let member_state = self.member_state(self.current.get().state, &history);
            Some(ClaimAnswer::Refused(MemberState { has_met_original: true, ..member_state }))
        } else {
            None
        }
    }

    /// Whether this node is the primary, or is in touch with one other than `claimant`.
    fn has_another_primary(&self, claimant: NodeId) -> bool {
        let promise = self.current.read(|current| current.state.promise);
        let follows = self.suspicion.read(|suspicion| suspicion.primaries > 0);
        (follows || self.quorum.led_epoch().is_some())
            && promise.is_some_and(|promise| promise.node != claimant)
    }

    /// Runs either end of a session with a *twin*: another process that has this node's id.
    pub(super) async fn meet_twin(
        self: &Arc<Cluster>,
        PeerSession { started, mut link, .. }: PeerSession,
    ) -> Result<Infallible, PeerError> {
        link.sender.send(&self.standing()).await?;
        let theirs = link.receiver.expect().await?;
        let is_first = Some(self.peers.started) < started;
        self.change(None, move |state| state.meet_twin(theirs, is_first)).await?;
        Err(PeerError::Refused(SAME_NODE_ID.to_owned()))
    }

    /// Answers `Ask` with the state that a fence would find here now, without promising anything.
    async fn answer_ask(&self) -> ClaimAnswer {
        let history = self.store.history();
        self.host.timeout(APPLY_WAIT_MAX, history.settle()).await;
        match history.check_failure() {
            Ok(()) => ClaimAnswer::Accepted(self.member_state(self.current.get().state, &history)),
            Err(halt) => ClaimAnswer::Unavailable(halt.to_string()),
        }
    }
}

/// Feeds the member that is being promoted.
struct CatchUpSource;

impl Source for CatchUpSource {
    const FEEDS_A_MEMBER: bool = true;
}

/// Follows the primary.
struct StandbySession<'a> {
    cluster: &'a Arc<Cluster>,
    claim: Claim,
    /// When the primary's process started.
    started: Option<Timestamp>,
    /// Where the primary's log ended when the session began. Anything that this node acknowledged from an
    /// earlier disk is at or before this position, so the node counts as seeded once it gets here.
    seeded_at: Position,
    level: Level,
    /// How long the primary may be silent, if it takes part in automatic failover.
    timeout: Option<Duration>,
}

impl Follower for StandbySession<'_> {
    fn heard(&self, floor: Option<Position>) {
        self.cluster.contact.lock().last_heard = Some(self.cluster.host.wall_time());
        // Keep as much log as the primary does, because after a promotion this node has to serve the
        // primary's readers.
        if let Some(floor) = floor {
            self.cluster.store.holds().set(CLUSTER_HOLD, floor);
            let now = self.cluster.host.now();
            self.cluster.contact.lock().hear_heartbeat(now, self.claim, self.started);
        }
    }

    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        // A primary at the first format level announces no acknowledged position, and shows its own readers
        // all that is durable. Do the same here.
        if self.level == Level::FIRST {
            self.cluster.store.history().hear_announcement(Position::MAX);
        }
        if durable >= self.seeded_at {
            self.cluster.note_seeded().await?;
            self.cluster.contact.lock().in_step = Some(self.claim.epoch);
        }
        Ok(ControlFlow::Continue(()))
    }

    fn tells_time(&self) -> bool {
        self.level > Level::FIRST
    }

    fn patience(&self) -> Option<Duration> {
        self.timeout
    }

    fn hear_probe(&self, probe: Probe) {
        self.cluster.read_requests.update(|requests| requests.hear_probe(probe));
    }

    async fn next_echo(&self, sent: Echo) -> Echo {
        self.cluster.read_requests.wait_for(|it| Some(it.echo).filter(|&echo| echo != sent)).await
    }

    async fn note(&self, note: &Note) -> Result<(), PeerError> {
        let theirs = note.read()?;
        let adopted = self.cluster.bulletin.change(move |board| board.adopt(theirs)).await;
        Ok(adopted.map_err(StoreError::from)?)
    }
}
