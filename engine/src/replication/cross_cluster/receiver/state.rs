//! What a receiver has logged, and what follows from that for each database.

use serde::{Deserialize, Serialize};

use crate::config::CrossClusterConfig;
use crate::log::Position;
use crate::replication::cross_cluster::ExecutionSet;
use crate::replication::cross_cluster::protocol::{CopyPosition, MasterIdentity, Offered};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::store::{BadSetting, Commit, MARKER_PREFIX, Setting, SettingGroup, View};

pub(super) const RECEIVING: Setting<ReceiverSettings> = Setting::new("cross_cluster/receiving");
/// The exclusion of each database that has one, by the database's name.
pub(super) const EXCLUSIONS: SettingGroup<Exclusion> = SettingGroup::new("cross_cluster/excluded/");
/// The marker of each copy, by the database's name. The store treats any database that has a marker as a
/// copy.
pub(super) const MARKERS: SettingGroup<Marker> = SettingGroup::new(MARKER_PREFIX);

pub(in crate::replication::cross_cluster) fn check_setting(
    key: &str,
    value: &str,
) -> Result<(), BadSetting> {
    RECEIVING.check(key, value)?;
    EXCLUSIONS.check(key, value)?;
    MARKERS.check(key, value)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ReceiverSettings {
    /// The receiver's id. It is drawn at random, and is the same on all of the cluster's servers.
    pub id: Option<u64>,
    /// The most recent master that this cluster has followed.
    pub master: MasterIdentity,
    pub is_stopped: bool,
    pub failure: Option<TaskFailure>,
    /// Tasks to pass over when their turn comes.
    pub skips: Vec<Skip>,
    /// Overrides the config's number of workers.
    pub workers: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TaskFailure {
    pub task: ClusterTask,
    pub set: ExecutionSet,
    pub reason: String,
}

/// An operator's request to skip a task. A master that has lost a task reuses its id for another, which must
/// not be skipped instead.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Skip {
    pub id: Position,
    /// The task that had this id when the operator asked, if it had been pulled by then. If it had not, the
    /// skip is dropped when the master has a new primary.
    pub task: Option<ClusterTask>,
}

impl Skip {
    pub fn is_for(&self, task: &ClusterTask) -> bool {
        self.id == task.id && self.task.as_ref().is_none_or(|known| known == task)
    }

    /// Like `is_for`, for a seed. A seed's task is built anew at each attempt, so only its id and database
    /// can be compared.
    pub fn is_for_seed(&self, id: Position, database: &str) -> bool {
        self.id == id && self.task.as_ref().is_none_or(|known| known.database == database)
    }
}

impl ReceiverSettings {
    pub fn logged(commit: &Commit) -> ReceiverSettings {
        RECEIVING.get(commit.settings()).unwrap_or_default()
    }

    pub fn follow(&mut self, master: MasterIdentity) {
        self.master = master;
        self.skips.retain(|skip| skip.task.is_some());
    }

    pub fn pulls(&self) -> bool {
        !self.is_stopped && self.failure.is_none()
    }
}

/// A copy's progress, which commits with each change to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Marker {
    pub place: CopyPosition,
    /// The id of the last task that the copy has finished.
    pub task: Position,
    /// Whether a task was skipped, so that the copy may differ from the master's database.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub diverged: bool,
    /// Whether the copy must be seeded again before it takes more tasks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
}

impl Marker {
    pub fn logged(commit: &Commit, database: &str) -> Option<Marker> {
        MARKERS.at(database).get(commit.settings())
    }
}

/// The master's position up to which a copy has every task; `None` if `database` is no copy.
pub(crate) fn applied(view: &View, database: &str) -> Option<Position> {
    Some(MARKERS.at(database).get(view.settings())?.place.through.0)
}

/// Why a name belongs to this cluster, although the master offers it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Exclusion {
    Detached,
    /// The database's first seed was skipped.
    Skipped,
}

impl Exclusion {
    pub fn logged(commit: &Commit, database: &str) -> Option<Exclusion> {
        EXCLUSIONS.at(database).get(commit.settings())
    }
}

/// What to do about one of the master's databases.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    Nothing,
    Tasks(Marker),
    Seed,
    /// The database needs a seed, but cannot get one yet. A seed is the master's present state, which the
    /// master sends only while the database exists and is enabled.
    SeedLater,
}

impl Need {
    pub fn logged(commit: &Commit, config: &CrossClusterConfig, offered: &Offered) -> Need {
        if !config.takes(&offered.name) || Exclusion::logged(commit, &offered.name).is_some() {
            return Need::Nothing;
        }
        match Marker::logged(commit, &offered.name) {
            Some(marker) if !marker.stale => Need::Tasks(marker),
            None if !offered.exists => Need::SeedLater,
            _ if offered.until.is_some() => Need::SeedLater,
            _ => Need::Seed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Timestamp;

    #[test]
    fn a_skip_never_hits_another_task_that_was_given_the_same_id() {
        let id = Position(7);
        let [lost, other] = [1, 2].map(|time| ClusterTask::seed(id, Timestamp(time), "app"));
        let known = Skip { id, task: Some(lost.clone()) };
        let blind = Skip { id, task: None };
        assert!(known.is_for(&lost) && !known.is_for(&other) && blind.is_for(&other));
        assert!(known.is_for_seed(id, "app") && !known.is_for_seed(id, "shop"));

        let mut control =
            ReceiverSettings { skips: vec![known.clone(), blind], ..ReceiverSettings::default() };
        control.follow(MasterIdentity::default());
        assert_eq!(control.skips, [known]);
    }
}
