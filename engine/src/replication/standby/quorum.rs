//! Keeping the store in line with the quorum: what it shows, whether it takes writes, and going on
//! alone.
//!
//! The quorum is in force, or the primary is going on alone, and the log says which. So a standby that
//! holds the record which ends going on alone holds every write that was acknowledged meanwhile.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::acknowledge::PolicyError;
use super::policy::{LoggedPolicy, POLICY_KEY};
use super::progress::{LeaderProgress, Shortfall};
use super::role::RoleState;
use crate::log::{Epoch, Position};
use crate::marks::Mark;
use crate::replication::Alone;
use crate::replication::Role;
use crate::store::{Commit, Stall};

/// A quorum has caught up if it follows within half of the acknowledgement timeout, or within this.
const CATCH_UP_MIN: Duration = Duration::from_secs(1);

pub(crate) const HOW_TO_GO_ON_ALONE: &str =
    "make sure that no other server was promoted, and then CALL go_on_alone()";

impl Cluster {
    /// Changes what this node knows as the primary, if it is one, and tells the store what follows.
    pub(super) fn update_progress(&self, change: impl FnOnce(&mut LeaderProgress)) {
        self.progress.update(|progress| {
            let Some(progress) = progress else { return };
            change(progress);
            progress.review();
            let log = &self.store.history().log;
            if progress.required == 0 {
                log.acknowledge(Position::MAX);
            } else {
                log.require_acknowledgement();
                log.acknowledge(progress.quorum_held);
            }
            self.store.set_stall(progress.shortfall().map(|it| self.stall(progress, it)));
        });
    }

    pub(super) fn stop_leading(&self) {
        self.progress.set(None);
        self.store.set_stall(None);
    }

    fn stall(&self, progress: &LeaderProgress, shortfall: Shortfall) -> Stall {
        let describe = |index: usize| {
            let remote = &self.config.standby_remotes[index];
            match &progress.standbys[index] {
                standby if let Some(error) = &standby.error => error.clone(),
                standby if standby.last_update.is_none() => {
                    format!("{remote} has not answered yet")
                }
                standby if standby.is_new => {
                    format!(
                        "{remote} is new, and counts once a quorum of the others has heard of it"
                    )
                }
                _ => format!("{remote} is still catching up"),
            }
        };
        let list =
            |indexes: Vec<usize>| Vec::from_iter(indexes.into_iter().map(describe)).join("; ");
        let reason = match shortfall {
            Shortfall::Missing { connected, missing } => format!(
                "no quorum: a commit needs {} of the standbys and {connected} can take it, so \
                 nothing was written; to write without them, {HOW_TO_GO_ON_ALONE}. Missing: {}",
                progress.required,
                list(missing)
            ),
            Shortfall::Untried(peers) => format!(
                "this server goes on alone only once it knows of no other primary, so nothing was \
                 written: {}",
                list(peers)
            ),
        };
        Stall { reason: reason.into(), patience: progress.terms.policy.ack_timeout }
    }

    /// Logs what `change` makes of the terms, and acts on them. It needs no standby.
    pub(super) async fn change_policy(
        self: &Arc<Cluster>,
        change: impl FnOnce(&Cluster, LoggedPolicy) -> Result<LoggedPolicy, PolicyError>
        + Send
        + 'static,
    ) -> Result<Commit, PolicyError> {
        let cluster = self.clone();
        let job = async move {
            let _no_other_change = cluster.transition.lock().await;
            let latest = cluster.store.latest();
            let old = cluster.policy_at(&latest);
            let new = change(&cluster, old)?;
            if new == old {
                return Ok(latest.wait_durable().await.map(|()| latest)?);
            }
            cluster.store.check_writable()?;
            if new.alone.is_some() {
                announce_alone(new.alone);
            }
            // A stronger promise counts before its record exists, and a weaker one once that is durable.
            let copies = new.guaranteed_copies();
            cluster.update_progress(|progress| progress.required = progress.required.max(copies));
            let logged = cluster.store.history().put_setting(POLICY_KEY, &new.encode());
            let commit = logged.inspect_err(|_| {
                cluster.update_progress(|progress| progress.required = old.guaranteed_copies());
            })?;
            commit.wait_durable().await?;
            cluster.update_progress(|progress| progress.take_up(new, commit.position()));
            if old.alone.is_some() && new.alone.is_none() {
                announce_alone(None);
            }
            Ok(commit)
        };
        self.host.uncancellable(job).await
    }

    /// Acknowledges commits from this disk alone, those that wait included, until a quorum has caught
    /// up. Returns false if commits wait for no quorum anyway.
    pub async fn go_on_alone(self: &Arc<Cluster>) -> Result<bool, PolicyError> {
        let tell = |cluster: &Cluster, terms: LoggedPolicy| match cluster.standing() {
            standing if standing.role != Role::Primary => Err(PolicyError::NotPrimary(standing)),
            _ => Ok(terms.alone_for([Alone::Told])),
        };
        let commit = self.change_policy(tell).await?;
        self.update_progress(|progress| progress.must_try_peers = false);
        Mark::WentOnAlone.hit();
        Ok(self.policy_at(&commit).quorum() > 0)
    }

    /// Why the primary is going on alone, if it is, as far as a failover would have to assume.
    pub fn alone(&self) -> Option<Alone> {
        self.progress.read(|progress| progress.as_ref()?.alone())
    }

    /// The primary's task that ends going on alone.
    pub(super) async fn resume_quorum(self: Arc<Cluster>, epoch: Epoch) {
        loop {
            let has_company = |progress: &Option<LeaderProgress>| {
                let progress = progress.as_ref()?;
                let terms = progress.terms;
                (terms.alone.is_some() && progress.live_copies_of(Position::ZERO) >= terms.quorum())
                    .then_some(terms)
            };
            let terms = self.progress.wait_for(has_company).await;
            let tip = self.store.latest().position();
            let caught_up = self.progress.wait_until(|progress| {
                progress.as_ref().is_some_and(|it| it.live_copies_of(tip) >= terms.quorum())
            });
            let patience = CATCH_UP_MIN.max(terms.policy.ack_timeout / 2);
            if self.host.timeout(patience, caught_up).await.is_none() {
                continue;
            }
            let resume = move |cluster: &Cluster, now: LoggedPolicy| {
                let is_unchanged = now == terms && cluster.led_epoch() == Some(epoch);
                Ok(if is_unchanged { now.alone_for([]) } else { now })
            };
            match self.change_policy(resume).await {
                Ok(_) => Mark::QuorumResumed.hit(),
                // The gate is closed for a demotion, which may yet fail.
                Err(_) => self.host.sleep(self.peers.heartbeat).await,
            }
        }
    }

    /// Ends the doubt over a recovered log, if this standby's own copy is all that the policy asks for.
    /// It must not be the copy of the primary that wrote it, nor lack the start of a later epoch.
    pub(super) fn vouch_for_log(&self, state: &RoleState) {
        let log = &self.store.history().log;
        let terms = self.policy_at(&self.store.latest());
        let lineage = log.lineage();
        let is_the_quorum = lineage.last_term().is_some_and(|term| {
            term.writer != state.node
                && (terms.standbys == 1 || term.epoch == Some(state.highest_epoch()))
        });
        if terms.guaranteed_copies() <= usize::from(is_the_quorum) {
            log.acknowledge(lineage.tip().position);
        }
    }
}

pub(super) fn announce_alone(alone: Option<Alone>) {
    match alone {
        Some(reason) => tracing::warn!(
            target: "understudy::role",
            alone = true,
            "this server is going on alone, {reason}, until a quorum has caught up"
        ),
        None => {
            tracing::info!(target: "understudy::role", alone = false, "this server is no longer going on alone");
        }
    }
}
