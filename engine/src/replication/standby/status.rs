//! What the status table shows.

use std::time::Duration;

use super::Cluster;
use super::enrolment::LAST_ELECTION;
use super::policy::LoggedPolicy;
use super::progress::{LeaderProgress, StandbyProgress};
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::report::{FailoverReport, PolicyReport, lag_behind};
use crate::replication::{Direction, LinkReport, NodeReport, Role, Standing, Way};

/// One database's replication to one remote. All databases share one stream, so their rows show the same
/// values.
#[derive(Clone, Debug)]
pub(crate) struct StatusRow {
    pub database: String,
    pub remote: String,
    pub standing: Standing,
    /// The age of the oldest commit that the standby lacks. `None` on a standby, and while the
    /// primary does not know what the standby holds.
    pub lag: Option<Duration>,
    /// On a primary, when the standby last sent a message. On a standby, when the primary did.
    pub last_update: Option<Timestamp>,
    pub error: Option<String>,
}

impl Cluster {
    pub async fn status(&self) -> Vec<StatusRow> {
        let state = self.current.get().state;
        let progress = self.quorum.progress.get();
        let history = self.store.history();
        let halt = history.log().check_health().err().map(|error| error.to_string());
        let own_error = halt.or(state.broken_because);
        let mut remotes = Vec::new();
        for (index, remote) in self.config.standby_remotes.iter().enumerate() {
            let standby = match &progress {
                Some(progress) => StandbyProgress {
                    error: self.link_error(progress, index),
                    ..progress.standbys[index].clone()
                },
                None => StandbyProgress {
                    last_update: self.contact.lock().last_heard,
                    ..StandbyProgress::default()
                },
            };
            remotes.push(StatusRow {
                database: String::new(),
                remote: remote.name.clone(),
                standing: state.standing,
                lag: self.lag(standby.position()).await,
                last_update: standby.last_update,
                error: own_error.clone().or(standby.error).or_else(|| history.damage()),
            });
        }
        let databases = self.reported_databases().await;
        let rows_of = |database| {
            remotes
                .iter()
                .map(move |row| StatusRow { database: String::clone(database), ..row.clone() })
        };
        databases.iter().flat_map(rows_of).collect()
    }

    pub(in crate::replication) async fn report(&self, report: &mut NodeReport) {
        let state = self.current.get().state;
        let progress = self.quorum.progress.get();
        report.standing = Some(state.standing);
        report.member_name = self.members(&state).name_of(state.node).map(str::to_owned);
        report.promised_epoch = state.promise.map(|claim| claim.epoch);
        report.is_changing_role = self.operator.try_lock().is_err();
        let terms = self.quorum.policy_at(&self.store.latest());
        let voters = self.voters(&state);
        report.required_acks = match voters.is_empty() {
            true => terms.guaranteed_copies(),
            false => voters.acks(terms.policy.min_acks),
        };
        let config = self.config.failover;
        report.failover = (config.is_automatic() || !voters.is_empty()).then(|| FailoverReport {
            configured: config.mode,
            priority: config.priority,
            voters: voters.nodes().collect(),
            spare_voters: self.quorum.read_with_voters(LeaderProgress::spare),
            last_election: LAST_ELECTION.get(self.store.latest().settings()),
            elections_won: self.elections_won.lock().clone(),
        });
        report.policy = (!self.store.is_follower()).then(|| PolicyReport {
            mode: terms.policy.mode(),
            min_acks: terms.policy.min_acks,
            ack_all_timeout: terms.policy.wait_for_all,
            acks: terms.quorum(),
            configured_acks: LoggedPolicy::adopt(None, &self.config).quorum(),
        });
        report.is_restored = self.is_restored(&state, &self.store.history().log().lineage());
        report.alone = self.quorum.alone();
        report.error = report.error.take().or(state.broken_because);
        for (index, remote) in self.config.standby_remotes.iter().enumerate() {
            let standby = progress.as_ref().map(|progress| &progress.standbys[index]);
            report.links.push(LinkReport {
                way: Way::Standby,
                direction: if standby.is_some() { Direction::Downstream } else { Direction::Idle },
                name: remote.name.clone(),
                address: Some(remote.url.address.to_string()),
                lag: self.lag(standby.and_then(StandbyProgress::position)).await,
                error: progress.as_ref().and_then(|progress| self.link_error(progress, index)),
            });
        }
    }

    /// Whether this node is a standby that its primary has lately spoken to.
    pub(in crate::replication) fn follows_a_primary(&self) -> bool {
        let is_recent = |at| self.host.now().since(at) < self.peers.patience;
        self.standing().role == Role::Standby
            && self.contact.lock().last_heartbeat.is_some_and(is_recent)
    }

    fn link_error(&self, progress: &LeaderProgress, index: usize) -> Option<String> {
        let standbys = &progress.standbys;
        let remotes = &self.config.standby_remotes;
        let node = standbys[index].node;
        let is_same = |other: &StandbyProgress| node.is_some() && other.node == node;
        standbys[index].error.clone().or_else(|| {
            let one = &remotes[standbys[..index].iter().position(is_same)?];
            let other = &remotes[index];
            Some(format!(
                "{one} and {other} have the same node id, and count as one: they are one server, \
                 or one data directory is a copy of the other and must be emptied"
            ))
        })
    }

    /// The databases to report on. If there are none, it returns one empty name, so that a report still has
    /// rows in which to show errors.
    pub(super) async fn reported_databases(&self) -> Vec<String> {
        let databases: Vec<_> = self.store.view().await.databases().map(str::to_owned).collect();
        if databases.is_empty() { vec![String::new()] } else { databases }
    }

    async fn lag(&self, held: Option<Position>) -> Option<Duration> {
        lag_behind(&self.host, &self.store, held?).await
    }
}
