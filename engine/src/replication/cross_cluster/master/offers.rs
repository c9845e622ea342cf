//! What the master has logged: which databases it offers, and how long it keeps its log for them.
//!
//! Disabling a database, or stopping the master, only records the position at which the tasks end for now.
//! When that is undone, each receiver continues from its own position, and catches up as it would with any
//! backlog.

use serde::{Deserialize, Serialize};

use crate::log::Position;
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::protocol::{Holding, Offered, Offers, ReceiverReport};
use crate::store::{BadSetting, Commit, Setting, SettingGroup};

/// The prefix of the keys of cross-cluster replication's settings.
pub(super) const PREFIX: &str = "cross_cluster/";
/// The offer of each database, by the database's name.
pub(super) const OFFERS: SettingGroup<Offer> = SettingGroup::new("cross_cluster/offer/");
/// The position at which the master was stopped.
pub(super) const STOPPED_AT: Setting<Position> = Setting::new("cross_cluster/stopped");

/// How the master replicates one database. The offer belongs to the name, so it outlasts `DROP DATABASE`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Offer {
    pub name: String,
    pub execution_set: ExecutionSet,
    /// The position at which the database was first enabled.
    pub since: Option<Position>,
    pub disabled_at: Option<Position>,
}

pub(super) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    STOPPED_AT.check(key, value)?;
    OFFERS.check(key, value)
}

pub(super) fn all(commit: &Commit) -> impl Iterator<Item = Offer> {
    OFFERS.all(commit.settings()).map(|(_, offer)| offer)
}

/// The master's *plan*: every database that has ever been enabled, with the range of its tasks.
pub(super) fn plan(commit: &Commit) -> Offers {
    let stopped_at = STOPPED_AT.get(commit.settings());
    let offered = |Offer { name, execution_set, since, disabled_at }| {
        let until = disabled_at.into_iter().chain(stopped_at).min();
        let exists = commit.database(&name);
        Some(Offered {
            exists: exists.is_some(),
            name,
            execution_set,
            since: since?,
            until,
            changed: None,
        })
    };
    all(commit).filter_map(offered).collect()
}

/// The plan as if the master had not been stopped: what a receiver needs in order to have caught up.
pub(super) fn offers_ignoring_stop(commit: &Commit) -> Offers {
    let enabled = all(commit).filter(|offer| offer.since.is_some());
    let duty = |(offered, offer): (Offered, Offer)| Offered { until: offer.disabled_at, ..offered };
    plan(commit).into_iter().zip(enabled).map(duty).collect()
}

/// The plan, with the last change of each database that is enabled.
pub(super) fn plan_with_changes(commit: &Commit) -> Offers {
    let with_change = |(offered, duty): (Offered, Offered)| Offered {
        changed: commit.last_change(&offered.name).filter(|_| duty.until.is_none()),
        ..offered
    };
    plan(commit).into_iter().zip(offers_ignoring_stop(commit)).map(with_change).collect()
}

pub(super) fn find<'a>(plan: &'a Offers, database: &str) -> Option<&'a Offered> {
    // The plan is sorted by the keys of its settings, and so by name in lower case.
    let database = database.to_ascii_lowercase();
    let found = plan.binary_search_by(|offered| offered.name.to_ascii_lowercase().cmp(&database));
    found.ok().map(|index| &plan[index])
}

/// The position after which some receiver still needs the log for this database.
pub(super) fn floor(offered: &Offered, reports: &[ReceiverReport]) -> Position {
    let key = offered.name.to_ascii_lowercase();
    let needs = |report: &ReceiverReport| match *report.databases.get(&key)? {
        Holding::Declined => None,
        Holding::AwaitsSeed => (offered.exists && offered.until.is_none()).then_some(offered.since),
        Holding::Through(through) => {
            Some(through).filter(|_| offered.until.is_none_or(|end| through < end))
        }
    };
    reports.iter().filter_map(needs).min().unwrap_or(Position::MAX)
}

/// Whether the receiver has nothing left to do for the database up to `position`.
pub(super) fn is_finished(report: &ReceiverReport, database: &str, position: Position) -> bool {
    match report.databases.get(&database.to_ascii_lowercase()) {
        Some(Holding::Declined) => true,
        Some(Holding::Through(through)) => *through >= position,
        Some(Holding::AwaitsSeed) | None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_receiver_holds_the_log_until_it_has_every_task() {
        let floor = |until: Option<u64>, holdings: &[Holding]| {
            let name = "App".to_owned();
            let execution_set = ExecutionSet::default();
            let since = Position(5);
            let until = until.map(Position);
            let report = |holding: &Holding| ReceiverReport {
                databases: [("app".to_owned(), *holding)].into(),
                ..ReceiverReport::default()
            };
            let reports: Vec<_> = holdings.iter().map(report).collect();
            floor(
                &Offered { name, execution_set, since, until, exists: true, changed: None },
                &reports,
            )
        };
        let [slow, fast] = [10, 20].map(|at| Holding::Through(Position(at)));
        assert_eq!(floor(None, &[Holding::Declined]), Position::MAX);
        assert_eq!(floor(None, &[fast, slow]), Position(10));
        assert_eq!(floor(None, &[fast, Holding::AwaitsSeed]), Position(5));
        assert_eq!(floor(Some(20), &[fast, slow]), Position(10));
        assert_eq!(floor(Some(20), &[fast, Holding::AwaitsSeed]), Position::MAX);
    }
}
