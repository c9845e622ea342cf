//! The primary's side of the voters' list: switching automatic failover on and off, and admitting and removing
//! voters.

use std::sync::Arc;

use super::Cluster;
use super::policy::LoggedPolicy;
use super::progress::LeaderProgress;
use super::role::{Mandate, RoleState};
use super::voters::{Sighting, VOTERS, Voters};
use crate::config::FailoverMode;
use crate::log::{Epoch, Position};
use crate::marks::Mark;
use crate::replication::LastElection;
use crate::store::{Setting, StoreError};

pub(super) const LAST_ELECTION: Setting<LastElection> = Setting::new("standby.election");

impl Cluster {
    /// The voters that this node's log names. There are none on a replicant, whose log names its source's,
    /// and in a log that a restore has brought from another cluster.
    pub(super) fn voters(&self, state: &RoleState) -> Voters {
        let lineage = self.store.history().log().lineage();
        let generation = lineage.generation();
        let logged = VOTERS.get(self.store.latest().settings()).filter(|voters| {
            let is_own = voters.contains(state.node) || !state.holds_a_restore(&lineage);
            voters.generation == generation && is_own && !self.store.is_follower()
        });
        logged.unwrap_or_else(|| Voters::none(generation))
    }

    /// Whether automatic failover is in force, according to this node's log.
    pub(super) fn has_voters(&self) -> bool {
        !self.voters(&self.current.get().state).is_empty()
    }

    pub fn failover_mode(&self) -> FailoverMode {
        if self.has_voters() { FailoverMode::Automatic } else { FailoverMode::Manual }
    }

    /// Logs what follows from the way in which this node has become the primary, and returns the voters.
    pub(super) fn adopt_voters(&self, state: &RoleState) -> Result<Voters, StoreError> {
        let history = self.store.history();
        let logged = self.voters(state);
        let voters = match &state.mandate {
            &Mandate::Election(cause) if !logged.is_empty() => {
                let time = self.host.wall_time();
                let election = LastElection { epoch: state.standing.epoch, time, cause };
                drop(LAST_ELECTION.put(&history, &election)?);
                announce(&logged, election.epoch);
                return Ok(logged);
            }
            Mandate::Founding(first) if !state.seeded => first.clone().of(logged.generation),
            // A primary that no majority has elected ends automatic failover.
            _ => Voters::none(logged.generation),
        };
        if voters != logged {
            drop(VOTERS.put(&history, &voters)?);
            announce(&voters, state.standing.epoch);
        }
        Ok(voters)
    }

    /// The primary's task that brings the voters in line with the members.
    pub(super) async fn keep_voters(self: Arc<Cluster>, epoch: Epoch) {
        let timeout = self.config.failover.timeout_ms.get();
        let own = (self.store.node(), self.config.failover.into());
        let mut logged = self.voters(&self.current.get().state);
        let mut logged_at = self.store.latest().position();
        // Under load no standby is ever at the very end of the log. One has caught up if it holds what the log
        // held a moment ago.
        let mut recent = (self.host.now(), logged_at);
        loop {
            self.host.sleep(self.election_heartbeat()).await;
            if self.host.now().since(recent.0) >= timeout {
                recent = (self.host.now(), self.store.history().log().durable());
            }
            let Some(progress) = self.quorum.progress.get() else { return };
            if !progress.voters.is_empty() && !progress.has_majority_for(logged_at) {
                continue;
            }
            if logged.is_empty() && !progress.voters.is_empty() {
                self.end_automatic_failover(epoch).await;
                continue;
            }
            let others = self.sightings(&progress, recent.1);
            match logged.revised(own, &others) {
                Some(next) => {
                    let Some(position) = self.log_voters(epoch, &next).await else { continue };
                    if (1..=others.len()).contains(&next.nodes().len()) {
                        Mark::VoterReplaced.hit();
                    }
                    logged = next;
                    logged_at = position;
                }
                None if self.config.failover.priority == 0 => drop(self.hand_over().await),
                None => {}
            }
        }
    }

    fn sightings(&self, progress: &LeaderProgress, recent: Position) -> Vec<Sighting> {
        let all = self.config.standby_remotes.iter().zip(&progress.standbys);
        all.map(|(remote, standby)| Sighting {
            address: remote.url.address.to_string(),
            node: standby.node,
            is_ready: standby.is_caught_up(recent),
            wish: standby.wish,
        })
        .collect()
    }

    /// Returns the position of the record, once that is durable. Returns `None` if the list cannot change
    /// now, as during a demotion.
    async fn log_voters(self: &Arc<Cluster>, epoch: Epoch, voters: &Voters) -> Option<Position> {
        if !voters.is_empty() {
            self.change_policy(|_, terms| Ok(terms.fit_for_elections())).await.ok().map(drop)?;
        }
        let _no_other_change = self.transition.lock().await;
        let terms = self.quorum.policy_at(&self.store.latest());
        let is_allowed = voters.is_empty() || terms == terms.fit_for_elections();
        self.store.check_writable().ok().filter(|()| is_allowed)?;
        let history = self.store.history();
        let mut commit = None;
        // The list is logged and put into force under one lock, so no commit after it goes by the old one.
        self.quorum.update_progress(|progress| {
            if progress.epoch == epoch {
                history.offer_before_sync(false);
                commit = VOTERS.put(&history, voters).ok();
                // The old voters must hold the record that ends their time, or they could still elect.
                if let Some(commit) = commit.as_ref().filter(|_| !voters.is_empty()) {
                    if progress.voters.is_empty() {
                        progress.switched_on_at = commit.position();
                    }
                    progress.voters = voters.clone();
                }
            }
        });
        let commit = commit?;
        Mark::VotersChanged.hit();
        announce(voters, epoch);
        commit.wait_durable().await.ok()?;
        history.offer_before_sync(!voters.is_empty());
        Some(commit.position())
    }

    /// Goes back to the acknowledgement policy alone, and to the config's if automatic failover forbade that.
    async fn end_automatic_failover(self: &Arc<Cluster>, epoch: Epoch) {
        self.quorum.update_progress(|progress| {
            if progress.epoch == epoch {
                progress.voters = Voters::default();
            }
        });
        let configured = LoggedPolicy::adopt(None, &self.config);
        let adopt = move |_: &Cluster, mut terms: LoggedPolicy| {
            if configured != configured.fit_for_elections() {
                terms.policy = configured.policy;
            }
            Ok(terms)
        };
        if let Err(error) = self.change_policy(adopt).await {
            tracing::warn!("cannot adopt the config's acknowledgement policy: {error}");
        }
    }
}

fn announce(voters: &Voters, epoch: Epoch) {
    let nodes = Vec::from_iter(voters.nodes().map(|node| node.to_string()));
    let news = match nodes.len() {
        0 => "automatic failover is off".to_owned(),
        count => format!("automatic failover has {count} voters"),
    };
    tracing::info!(target: "understudy::role", voters = %nodes.join(","), epoch = epoch.0, "{news}");
}
