//! Opening an epoch, and starting the tasks of its primary.

use std::sync::Arc;

use super::Cluster;
use super::policy::{LoggedPolicy, POLICY};
use super::policy_change::announce_alone;
use super::progress::LeaderProgress;
use super::push::Pusher;
use super::role::RoleState;
use super::voters::Voters;
use crate::host::{BoxFuture, Task};
use crate::log::{Epoch, Position};
use crate::replication::Alone;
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
        // After a forced promotion, the last primary may have announced records that never arrived here.
        if history.log().acknowledged() < Position::MAX {
            history.require_acknowledgement();
        }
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
