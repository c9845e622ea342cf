//! The primary's side: opening an epoch, and pushing the log to each standby.

use std::sync::Arc;

use super::policy::{POLICY_KEY, Terms};
use super::progress::{Progress, StandbyProgress};
use super::protocol::{Request, Witness};
use super::role::RoleState;
use super::{CLUSTER_HOLD, Cluster};
use crate::host::{BoxFuture, Task};
use crate::log::{Epoch, NodeId, Position};
use crate::marks::Mark;
use crate::replication::peer::PeerError;
use crate::replication::retry::Backoff;
use crate::replication::stream::{self, Note, Source};
use crate::replication::{Role, Standing};
use crate::store::{Gate, StoreError};

impl Cluster {
    /// Makes the epoch and its policy durable, and starts a task for each standby. Commits wait
    /// meanwhile, and until the caller opens the gate.
    pub(super) async fn lead(self: &Arc<Cluster>, epoch: Epoch) -> Result<Vec<Task>, StoreError> {
        let epoch_start =
            if self.store.only_copies() { Position::ZERO } else { self.open_epoch(epoch).await? };
        let standbys = self.config.standby_remotes.len();
        self.progress.set(Some(Progress::new(epoch, epoch_start, standbys)));
        let push = |index| self.host.spawn(Pusher { cluster: self.clone(), epoch, index }.boxed());
        Ok((0..standbys).map(push).collect())
    }

    /// Returns the position of the epoch's first record.
    async fn open_epoch(&self, epoch: Epoch) -> Result<Position, StoreError> {
        self.store.set_gate(Gate::Paused);
        let history = self.store.history();
        history.write_in(Some(epoch));
        let epoch_start = match history.log.lineage().start_of(epoch) {
            Some(start) => start,
            None => history
                .start_term()
                .map(|_| history.log.lineage().start_of(epoch))?
                .expect("it has just started"),
        };
        let logged = Terms::logged(&self.store.latest());
        let terms = Terms::adopt(logged, &self.config);
        if logged != Some(terms) {
            drop(history.put_setting(POLICY_KEY, &terms.encode())?);
        }
        self.store.latest().wait_durable().await?;
        Ok(epoch_start)
    }
}

/// Keeps one standby fed for one epoch.
struct Pusher {
    cluster: Arc<Cluster>,
    epoch: Epoch,
    index: usize,
}

impl Pusher {
    /// A pusher can change the role, which starts pushers; the box ends that cycle of types.
    fn boxed(self) -> BoxFuture<'static, ()> {
        Box::pin(self.run())
    }

    async fn run(self) {
        let Cluster { host, peers, .. } = &*self.cluster;
        let mut backoff = Backoff::new(2 * peers.heartbeat);
        loop {
            let started = host.now();
            let Err(error) = self.push().await;
            let error = format!("replication to {} failed: {error}", self.describe());
            self.update(|standby| {
                if standby.error.as_ref() != Some(&error) {
                    tracing::warn!("{error}");
                }
                standby.error = Some(error);
            });
            backoff.note_attempt(host.now().since(started));
            backoff.wait(host).await;
        }
    }

    async fn push(&self) -> Result<std::convert::Infallible, PeerError> {
        let (cluster, epoch) = (&self.cluster, self.epoch);
        let log = &cluster.store.history().log;
        let request = Request::Lead { epoch, durable: log.durable() };
        let (mut link, answer) =
            cluster.ask(&cluster.config.standby_remotes[self.index], &request).await?;
        let (remote, ours) = (self.describe(), log.lineage());
        let Witness { state, lineage, needs_snapshot, .. } = match answer {
            Ok(witness) => witness,
            Err(Witness { state, lineage, .. }) => {
                let (standing, heard) = (state.standing, state.highest_epoch());
                self.react(move |own| {
                    own.hear_refusal(&remote, &state, lineage.is_unrelated_to(&ours))
                })
                .await?;
                return Err(PeerError::Refused(format!(
                    "it is {standing} and takes no primary below epoch {heard}; this server's epoch is {epoch}"
                )));
            }
        };
        if cluster.store.only_copies() {
            // Seeding it now would take it back. This node's source has yet to bring it level.
            let is_behind = ours.is_prefix_of(&lineage) && ours.tip() != lineage.tip();
            let is_stale =
                !ours.is_unrelated_to(&lineage) && ours.rank().epoch < lineage.rank().epoch;
            if is_behind || is_stale {
                return Err(PeerError::Refused(
                    "it has more of the source's history than this server has pulled".to_owned(),
                ));
            }
        } else if lineage.holds_more_of(Some(epoch), &ours) {
            // Only this node writes records of this epoch, so it once had them and has lost them.
            Mark::PrimaryFoundRolledBack.hit();
            let reason = format!(
                "{remote} holds records of this server's own epoch {epoch} that this server lacks, \
                 after position {}; this server has come back with an empty or older disk",
                lineage.agrees_until(&ours)
            );
            self.react(move |own| own.break_at(epoch, reason)).await?;
            return Err(PeerError::Superseded);
        }
        cluster.note_seeded().await?;
        let session = Push { pusher: self, standby: state.node, needs_snapshot };
        let heartbeat = cluster.peers.heartbeat;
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
        self.cluster.progress.update(|progress| {
            if let Some(progress) =
                progress.as_mut().filter(|progress| progress.epoch == self.epoch)
            {
                change(&mut progress.standbys[self.index]);
                self.cluster.store.holds().set(CLUSTER_HOLD, progress.floor());
            }
        });
    }

    fn describe(&self) -> String {
        self.cluster.config.standby_remotes[self.index].to_string()
    }
}

/// One session with one standby.
struct Push<'a> {
    pusher: &'a Pusher,
    standby: NodeId,
    needs_snapshot: Option<Position>,
}

impl Source for Push<'_> {
    fn heard(&self, durable: Option<Position>) {
        let now = self.pusher.cluster.host.wall_time();
        self.pusher.update(|standby| {
            standby.acknowledged = durable.map(|position| (self.standby, position));
            (standby.last_update, standby.error) = (Some(now), None);
        });
    }

    fn follower_needs_snapshot(&self) -> Option<Position> {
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

    fn noted(&self, posts: u64) {
        self.pusher.update(|standby| standby.bulletin_posts = posts);
    }
}
