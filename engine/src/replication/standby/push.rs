//! The primary's side of a session with a standby: claiming the epoch there, and pushing the log.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::progress::{LeaderProgress, StandbyProgress};
use super::protocol::{self, ClaimRequest, MemberState};
use super::read_index::RequestedRound;
use super::role::RoleState;
use super::{CLUSTER_HOLD, Cluster};
use crate::host::{BoxFuture, Timestamp};
use crate::log::{Epoch, Lineage, NodeId, Position};
use crate::marks::Mark;
use crate::replication::peer::{PeerError, Service};
use crate::replication::retry::reconnect;
use crate::replication::stream::{self, Echo, Note, Probe, Source};
use crate::replication::{Role, Standing};
use crate::store::StoreError;

/// Keeps one standby fed for one epoch.
pub(super) struct Pusher {
    pub cluster: Arc<Cluster>,
    pub epoch: Epoch,
    pub index: usize,
    /// How long the standby may be silent, if this node takes part in automatic failover.
    pub timeout: Option<Duration>,
}

impl Pusher {
    /// Boxes the task's future. A pusher can change the role, and a change of role starts pushers, so without
    /// the box the future's type would contain itself.
    pub fn boxed(self) -> BoxFuture<'static, ()> {
        Box::pin(self.run())
    }

    async fn run(self) {
        let attempt = |()| async {
            let Err(error) = self.push().await;
            let error = format!("replication to {} failed: {error}", self.describe());
            self.update(|standby| {
                if standby.error.as_ref() != Some(&error) {
                    tracing::warn!("{error}");
                }
                standby.error = Some(error);
            });
            ControlFlow::Continue(())
        };
        let longest = 2 * self.cluster.heartbeat_for(self.timeout);
        reconnect(&self.cluster.host, longest, (), attempt).await
    }

    async fn push(&self) -> Result<std::convert::Infallible, PeerError> {
        let cluster = &self.cluster;
        let epoch = self.epoch;
        let log = cluster.store.history().log().clone();
        let has_voters = cluster.quorum.read_with_voters(|_| ()).is_some();
        let request = ClaimRequest::Lead {
            epoch,
            durable: log.durable(),
            lineage: Some(log.lineage()),
            is_alone: cluster.quorum.alone().is_some(),
            timeout: self.timeout,
            has_voters,
        };
        let asked = async {
            let address = &cluster.config.standby_remotes[self.index].url.address;
            let session = cluster.peers.dial(address, Service::Standby).await?;
            if session.peer == cluster.store.node() {
                return cluster.meet_twin(session).await.map(|never| match never {});
            }
            protocol::exchange(session.link, &request).await
        };
        let asked = asked.await;
        let remote = self.describe();
        let ours = log.lineage();
        let is_rival = matches!(&asked, Ok((_, Err(MemberState { state, lineage, .. })))
            if state.standing.role == Role::Primary && lineage.is_foreign_to(&ours));
        self.update(|standby| standby.is_rival = is_rival);
        let (mut link, answer) = asked?;
        let MemberState { state, lineage, needs_snapshot, failover, .. } = match answer {
            Ok(member_state) => member_state,
            Err(MemberState { has_met_original: true, .. }) => {
                self.react(RoleState::give_way_to_twin).await?;
                return Err(PeerError::Superseded);
            }
            Err(MemberState { state, lineage, .. }) if cluster.is_restored(&state, &lineage) => {
                return Err(PeerError::Refused(format!(
                    "it holds a restored backup up to position {}. Name the server whose history is \
                     to count, with `understudy failover --to`",
                    lineage.tip().position
                )));
            }
            Err(MemberState { lineage, .. })
                if lineage.is_foreign_to(&ours) && !cluster.store.is_follower() =>
            {
                return Err(PeerError::Refused(explain_generations(&ours, &lineage)));
            }
            Err(MemberState { state, lineage, .. }) => {
                let standing = state.standing;
                let heard = state.highest_epoch();
                let is_unrelated = lineage.is_unrelated_to(&ours);
                if !has_voters || ours.is_deposed_by(&lineage) {
                    self.react(move |own| own.hear_refusal(&remote, &state, is_unrelated)).await?;
                } else if !is_unrelated {
                    self.update(|standby| standby.outbid_by = Some(heard));
                }
                return Err(PeerError::Refused(format!(
                    "it is {standing} and takes no primary below epoch {heard}; this server's epoch is {epoch}"
                )));
            }
        };
        if cluster.store.is_follower() {
            // In a cluster of replicants, a standby can be ahead of its primary. Seeding it would move it
            // backwards, so wait until this node has pulled enough from its source.
            if ours.is_behind(&lineage) || ours.is_deposed_by(&lineage) {
                return Err(PeerError::Refused(
                    "it has more of the source's history than this server has pulled".to_owned(),
                ));
            }
        } else if lineage.holds_more_of(Some(epoch), &ours) {
            // Only this node writes records of this epoch. If the standby has more of them, this node has
            // lost some.
            Mark::PrimaryFoundRolledBack.hit();
            let reason = format!(
                "{remote} holds records of this server's own epoch {epoch} that this server lacks, \
                 after position {}; this server has come back with an empty or older disk",
                lineage.may_agree_until(&ours)
            );
            self.react(move |own| own.break_at(epoch, reason)).await?;
            return Err(PeerError::Superseded);
        }
        cluster.note_seeded().await?;
        self.update(|standby| {
            standby.node = Some(state.node);
            standby.wish = failover.unwrap_or_default().wish;
            standby.echoed = 0;
        });
        cluster.standby_met.notify_one();
        let session = Push {
            pusher: self,
            standby: state.node,
            needs_snapshot: needs_snapshot.is_some(),
            requested: Mutex::default(),
        };
        if let Some(timeout) = self.timeout {
            link.receiver.set_patience(timeout);
        }
        let heartbeat = cluster.heartbeat_for(self.timeout);
        Err(stream::send(&cluster.host, &cluster.store, &mut link, &lineage, heartbeat, &session)
            .await)
    }

    /// Changes the role state, unless this pusher's epoch is already over.
    async fn react(
        &self,
        change: impl FnOnce(&mut RoleState) + Send + 'static,
    ) -> Result<(), StoreError> {
        let leading = Standing { role: Role::Primary, epoch: self.epoch };
        let react = move |state: &mut RoleState| {
            if state.standing == leading {
                change(state);
            }
        };
        self.cluster.change(None, react).await
    }

    fn update(&self, change: impl FnOnce(&mut StandbyProgress)) {
        self.cluster.quorum.update_progress(|progress| {
            if progress.epoch == self.epoch {
                change(&mut progress.standbys[self.index]);
                self.cluster.store.holds().set(CLUSTER_HOLD, progress.floor());
            }
        });
    }

    fn describe(&self) -> String {
        self.cluster.config.standby_remotes[self.index].to_string()
    }
}

fn explain_generations(ours: &Lineage, theirs: &Lineage) -> String {
    format!(
        "it holds {} up to position {}, and this server {}; they part after position {}. Name the \
         server whose history is to count, with `understudy failover --to`",
        theirs.generation(),
        theirs.tip().position,
        ours.generation(),
        ours.may_agree_until(theirs)
    )
}

/// One session with one standby.
struct Push<'a> {
    pusher: &'a Pusher,
    standby: NodeId,
    needs_snapshot: bool,
    /// Locked only while the cluster's `read_rounds` is.
    requested: Mutex<RequestedRound>,
}

impl Source for Push<'_> {
    const FEEDS_A_MEMBER: bool = true;

    fn announcement(&self, acknowledged: Position) -> Option<Position> {
        let Pusher { cluster, index, .. } = self.pusher;
        let is_quorum = cluster
            .quorum
            .progress
            .read(|it| it.as_ref().is_some_and(|it| it.is_quorum_by_itself(*index)));
        Some(if is_quorum { Position::MAX } else { acknowledged })
    }

    fn heard(&self, durable: Option<Position>) {
        let now = self.pusher.cluster.host.wall_time();
        self.pusher.update(|standby| {
            standby.acknowledged = durable.map(|position| (self.standby, position));
            standby.last_update = Some(now);
            standby.error = None;
        });
    }

    fn follower_needs_snapshot(&self) -> bool {
        self.needs_snapshot
    }

    async fn next_note(&self, sent: Option<u64>) -> Note {
        let board = &self.pusher.cluster.bulletin.board;
        board
            .wait_for(|board| {
                let posts = board.version.1;
                (posts != sent.unwrap_or(0)).then(|| Note::new(posts, board))
            })
            .await
    }

    fn read_clock(&self, time: Timestamp) {
        self.pusher.update(|standby| standby.clock = Some(time));
    }

    fn noted(&self, posts: u64) {
        self.pusher.update(|standby| standby.bulletin_posts = posts);
    }

    async fn next_probe(&self, sent: Probe) -> Probe {
        let rounds = &self.pusher.cluster.read_rounds;
        rounds.wait_for(|rounds| rounds.probe_after(sent, *self.requested.lock())).await
    }

    fn hear_echo(&self, Echo { round, request }: Echo) {
        let Cluster { quorum, read_rounds, .. } = &*self.pusher.cluster;
        self.pusher.update(|standby| standby.echoed = round);
        let confirmed = quorum.read_with_voters(LeaderProgress::confirmed_round).flatten();
        read_rounds.update(|rounds| {
            rounds.hear_request(request, &mut self.requested.lock());
            confirmed.into_iter().for_each(|(round, position)| rounds.confirm(round, position));
        });
    }
}
