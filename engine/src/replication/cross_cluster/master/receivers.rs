//! What the master has logged about its receivers.
//!
//! A receiver has one setting, and one more for each database, so that a change to one database logs nothing
//! about the others. The first format level kept everything in the one setting. A setting in that form is
//! still read, and the receiver's next report splits it up.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::host::Timestamp;
use crate::log::{Lineage, Position, Remarks};
use crate::replication::cross_cluster::protocol::{CopyPosition, Holding, ReceiverReport};
use crate::store::{BadSetting, Commit, Setting, SettingGroup};

/// The rest of the key is the receiver's id.
const RECEIVERS: SettingGroup<KnownReceiver> = SettingGroup::new("cross_cluster/receiver/");
/// The rest of the key is the receiver's id, a slash, and the database's name in lower case.
const COPIES: SettingGroup<KnownCopy> = SettingGroup::new("cross_cluster/receiver_copy/");

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct KnownReceiver {
    pub report: ReceiverReport,
    /// When the report last changed.
    pub time: Timestamp,
}

/// The part of a report that is about one database.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct KnownCopy {
    holding: Holding,
    place: Option<CopyPosition>,
    is_dropped: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_excluded: bool,
}

/// Whether the setting holds a part of a receiver's report.
pub(super) fn is_report(key: &str) -> bool {
    RECEIVERS.contains(key) || COPIES.contains(key)
}

pub(super) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    RECEIVERS.check(key, value)?;
    COPIES.check(key, value)
}

fn receiver(id: u64) -> Setting<KnownReceiver> {
    RECEIVERS.at(&format!("{id:016x}"))
}

fn copies_of(id: u64) -> SettingGroup<KnownCopy> {
    COPIES.under(&format!("{id:016x}/"))
}

pub(super) fn is_known(commit: &Commit, id: u64) -> bool {
    commit.setting(receiver(id).key()).is_some()
}

pub(super) fn all(commit: &Commit) -> impl Iterator<Item = KnownReceiver> {
    RECEIVERS.all(commit.settings()).map(|(_, mut known)| {
        let report = &mut known.report;
        for (name, copy) in copies(commit, report.id) {
            report.places.extend(copy.place.map(|place| (name.clone(), place)));
            report.dropped.extend(copy.is_dropped.then(|| name.clone()));
            report.excluded.extend(copy.is_excluded.then(|| name.clone()));
            report.databases.insert(name, copy.holding);
        }
        known
    })
}

fn copies(commit: &Commit, id: u64) -> BTreeMap<String, KnownCopy> {
    copies_of(id).all(commit.settings()).map(|(name, copy)| (name.to_owned(), copy)).collect()
}

/// Returns the changes of settings that record `report`, or `None` if the report has nothing new.
/// `active_since` is where the log's newest segment starts.
pub(super) fn note(
    latest: &Commit,
    (lineage, active_since): (&Lineage, Position),
    report: ReceiverReport,
    time: Timestamp,
) -> Option<Remarks> {
    let ReceiverReport { id, name, databases, places, dropped, excluded, last_finished } = report;
    let mut logged = copies(latest, id);
    let mut changes = Vec::new();
    for (database, holding) in databases {
        let place = places.get(&database).copied();
        let is_dropped = dropped.contains(&database);
        let is_excluded = excluded.contains(&database);
        let new = KnownCopy { holding, place, is_dropped, is_excluded };
        // The position of an idle copy advances all the time. That is worth logging only once it lets the
        // master remove a segment.
        let is_idle = |old: &KnownCopy| {
            let (Some(was), Some(is)) = (old.place, new.place) else { return false };
            let through = was.through.0;
            (was.changed, old.is_dropped) == (is.changed, new.is_dropped)
                && (active_since.previous()..=is.through.0).contains(&through)
                && was.resume_in(lineage) == Some(through)
                && latest.last_change(&database).is_some_and(|last| last <= through)
        };
        if logged.remove(&database).is_none_or(|old| old != new && !is_idle(&old)) {
            changes.push((database, Setting::encode(&new)));
        }
    }
    changes.extend(logged.into_keys().map(|database| (database, String::new())));

    let report = ReceiverReport { id, name, last_finished, ..ReceiverReport::default() };
    let known = receiver(id).get(latest.settings());
    if changes.is_empty() && known.is_some_and(|known| known.report == report) {
        return None;
    }
    let mut remarks = Remarks::default();
    remarks.setting(receiver(id).key(), &Setting::encode(&KnownReceiver { report, time }));
    for (database, value) in changes {
        remarks.setting(copies_of(id).at(&database).key(), &value);
    }
    Some(remarks)
}

/// The settings that remove all that is known of a receiver.
pub(super) fn forget(latest: &Commit, id: u64) -> Remarks {
    let mut remarks = Remarks::default();
    remarks.setting(receiver(id).key(), "");
    for database in copies(latest, id).into_keys() {
        remarks.setting(copies_of(id).at(&database).key(), "");
    }
    remarks
}
