//! The primary's side: opening an epoch, and pushing the log to each standby.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::policy::{LoggedPolicy, POLICY};
use super::policy_change::announce_alone;
use super::progress::{LeaderProgress, StandbyProgress};
use super::protocol::{self, ClaimRequest, MemberState};
use super::read_index::RequestedRound;
use super::role::RoleState;
use super::voters::Voters;
use super::{CLUSTER_HOLD, Cluster};
use crate::host::{BoxFuture, Task, Timestamp};
use crate::log::{Epoch, Lineage, NodeId, Position};
use crate::marks::Mark;
use crate::replication::peer::{PeerError, Service};
use crate::replication::retry::reconnect;
use crate::replication::stream::{self, Echo, Note, Probe, Source};
use crate::replication::{Alone, Role, Standing};
use crate::store::{Gate, StoreError};

impl Cluster {
    /// Makes the epoch and its policy durable, and starts a task for each standby. Commits wait
    /// meanwhile, and until the caller opens the gate.
    pub(super) async fn lead(
        self: &Arc<Cluster>,
        state: &RoleState,
        has_just_started: bool,
    ) -> Result<Vec<Task>, StoreError> {
        let epoch = state.standing.epoch;
        let standbys = self.config.standby_remotes.len();
        let (epoch_start, voters) = match self.store.is_follower() {
            true => Default::default(),
            false => self.open_epoch(state).await?,
        };
        let has_voters = !voters.is_empty();
        self.store.history().offer_before_sync(has_voters);
        let terms = self.quorum.policy_at(&self.store.latest());
        let acknowledged = Some(self.store.history().log().acknowledged());
        let mut progress = LeaderProgress::new(epoch, epoch_start, standbys, terms);
        progress.voters = voters;
        self.quorum.progress.set(Some(progress));
        self.quorum.update_progress(|progress| {
            progress.must_try_peers = has_just_started;
            progress.quorum_held =
                acknowledged.filter(|&it| it < Position::MAX).unwrap_or_default();
        });
        let timeout = (has_voters || self.config.failover.is_automatic())
            .then(|| self.config.failover.timeout_ms.get());
        let pusher = |index| Pusher { cluster: self.clone(), epoch, index, timeout };
        let push = |index| self.host.spawn(pusher(index).boxed());
        let resume: BoxFuture<()> = Box::pin(self.clone().resume_quorum(epoch));
        let mut tasks: Vec<_> = (0..standbys).map(push).chain([self.host.spawn(resume)]).collect();
        if !self.store.is_follower() {
            self.quorum.count_members(&self.logged_members());
            tasks.push(self.host.spawn(self.clone().keep_members(epoch)));
        }
        tasks.extend(timeout.map(|_| self.host.spawn(self.clone().hold_office(epoch))));
        Ok(tasks)
    }

    /// The primary's tasks under automatic failover. They are boxed for the same reason as a pusher's.
    fn hold_office(self: Arc<Cluster>, epoch: Epoch) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            tokio::join!(
                biased;
                self.clone().watch_own_fitness(epoch),
                self.clone().renew_when_outbid(epoch),
                self.clone().keep_voters(epoch),
            );
        })
    }

    /// Returns the position of the epoch's first record, and the voters.
    async fn open_epoch(&self, state: &RoleState) -> Result<(Position, Voters), StoreError> {
        self.store.set_gate(Gate::Paused);
        let history = self.store.history();
        let epoch = state.standing.epoch;
        history.doubt_tail();
        history.set_write_epoch(Some(epoch));
        // A primary is unseeded only if it is new or restored and has never met a standby.
        let is_restored = !state.seeded && history.begin_generation_if_inherited();
        let lineage = history.log().lineage();
        let started = lineage.start_of(epoch).filter(|_| !is_restored);
        let epoch_start = match started {
            Some(start) => start,
            None => history
                .start_term()
                .map(|_| history.log().lineage().start_of(epoch))?
                .expect("it has just started"),
        };
        let logged = LoggedPolicy::logged(&self.store.latest());
        let is_own_log = lineage.last_term().is_some_and(|term| term.writer == state.node);
        let reasons = [
            logged.and_then(|logged| logged.alone).filter(|_| is_own_log),
            (!state.seeded).then_some(Alone::New),
            (state.was_forced && started.is_none()).then_some(Alone::Forced),
        ];
        let voters = self.adopt_voters(state)?;
        let terms = LoggedPolicy::adopt(logged, &self.config);
        let terms = match voters.is_empty() {
            true => terms.alone_for(reasons.into_iter().flatten()),
            false => terms.fit_for_elections(),
        };
        if terms.alone.is_some() {
            announce_alone(terms.alone);
        }
        self.adopt_members()?;
        if logged != Some(terms) {
            drop(POLICY.put(&history, &terms)?);
        }
        self.store.latest().wait_durable().await?;
        assert!(epoch_start <= history.log().durable(), "an epoch starts on disk before it is led");
        Ok((epoch_start, voters))
    }
}

/// Keeps one standby fed for one epoch.
struct Pusher {
    cluster: Arc<Cluster>,
    epoch: Epoch,
    index: usize,
    /// How long the standby may be silent, if this node takes part in automatic failover.
    timeout: Option<Duration>,
}

impl Pusher {
    /// Boxes the task's future. A pusher can change the role, and a change of role starts pushers, so without
    /// the box the future's type would contain itself.
    fn boxed(self) -> BoxFuture<'static, ()> {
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
