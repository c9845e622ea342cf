//! What the status table shows.

use std::time::Duration;

use super::Cluster;
use super::progress::StandbyProgress;
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::report::lag_behind;
use crate::replication::{Direction, LinkReport, Report, Standing, Way};

/// One database's replication to one remote. All databases share a stream, so they show alike.
#[derive(Clone, Debug)]
pub(crate) struct StatusRow {
    pub database: String,
    pub remote: String,
    pub standing: Standing,
    /// The age of the oldest commit that the standby lacks. `None` on a standby, and while the
    /// primary does not know what the standby holds.
    pub lag: Option<Duration>,
    /// When the standby last spoke, or on a standby, when the primary did.
    pub last_update: Option<Timestamp>,
    pub error: Option<String>,
}

impl Cluster {
    pub async fn status(&self) -> Vec<StatusRow> {
        let (state, progress) = (self.current.get().state, self.progress.get());
        let history = self.store.history();
        let halt = history.check_failure().err().map(|halt| halt.to_string());
        let own_error = halt.or(state.broken_because);
        let mut remotes = Vec::new();
        for (index, remote) in self.config.standby_remotes.iter().enumerate() {
            let standby = match &progress {
                Some(progress) => progress.standbys[index].clone(),
                None => StandbyProgress {
                    last_update: *self.last_heard.lock(),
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

    pub(in crate::replication) async fn report(&self, report: &mut Report) {
        let (state, progress) = (self.current.get().state, self.progress.get());
        report.standing = Some(state.standing);
        report.promised_epoch = state.promise.map(|claim| claim.epoch);
        report.required_acks = self.terms_at(&self.store.latest()).guaranteed_copies();
        report.is_restored = self.is_restored(&state, &self.store.history().log.lineage());
        report.alone = self.alone();
        report.error = report.error.take().or(state.broken_because);
        for (index, remote) in self.config.standby_remotes.iter().enumerate() {
            let standby = progress.as_ref().map(|progress| &progress.standbys[index]);
            report.links.push(LinkReport {
                way: Way::Standby,
                direction: if standby.is_some() { Direction::Downstream } else { Direction::Idle },
                name: remote.name.clone(),
                address: Some(remote.url.address.to_string()),
                lag: self.lag(standby.and_then(StandbyProgress::position)).await,
                error: standby.and_then(|standby| standby.error.clone()),
            });
        }
    }

    /// With no database there is one nameless one, so that a report still has rows to show errors in.
    pub(super) async fn reported_databases(&self) -> Vec<String> {
        let databases: Vec<_> = self.store.view().await.databases().map(str::to_owned).collect();
        if databases.is_empty() { vec![String::new()] } else { databases }
    }

    async fn lag(&self, held: Option<Position>) -> Option<Duration> {
        lag_behind(&self.host, &self.store, held?).await
    }
}
