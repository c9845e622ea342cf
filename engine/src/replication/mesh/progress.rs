//! Progress: how many of each origin's entries a node holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::entry::Id;
use crate::log::{Position, Remarks};
use crate::series::Origin;
use crate::store::{Commit, Settings};

/// There is a setting for each origin, which commits with the entries that it counts.
pub(super) const KEY_PREFIX: &str = "mesh/origin/";

/// For each origin, a sequence number up to which the node has merged every entry. Numbers of
/// different origins are never compared, and neither are the log positions of different nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VersionVector(BTreeMap<Origin, u64>);

/// A position in this node's log, and the node's progress at that position. A peer that has this progress
/// needs no earlier record.
#[derive(Clone, Debug, Default)]
pub(super) struct Watermark {
    pub position: Position,
    pub progress: Arc<VersionVector>,
}

/// The progress that `settings` hold, by the name of each origin.
pub(crate) fn watermarks(settings: &Settings) -> BTreeMap<String, u64> {
    let read = |(key, sequence): (&String, &String)| {
        Some((key.strip_prefix(KEY_PREFIX)?.to_owned(), sequence.parse().ok()?))
    };
    settings.iter().filter_map(read).collect()
}

impl VersionVector {
    /// Reads the progress from the settings under [`KEY_PREFIX`].
    pub(super) fn logged<'a>(settings: impl Iterator<Item = (&'a str, &'a str)>) -> VersionVector {
        let read = |(origin, sequence): (&str, &str)| {
            Some((origin.to_owned().try_into().ok()?, sequence.parse().ok()?))
        };
        VersionVector(settings.filter_map(read).collect())
    }

    pub(super) fn logged_of(commit: &Commit, origin: Origin) -> u64 {
        commit
            .setting(&format!("{KEY_PREFIX}{origin}"))
            .and_then(|sequence| sequence.parse().ok())
            .unwrap_or(0)
    }

    pub(super) fn log(&self, remarks: &mut Remarks) {
        for Id { origin, sequence } in self.ends() {
            remarks.setting(&format!("{KEY_PREFIX}{origin}"), &sequence.to_string());
        }
    }

    pub(super) fn of(&self, origin: Origin) -> u64 {
        self.0.get(&origin).copied().unwrap_or(0)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The last entry of each origin.
    pub(super) fn ends(&self) -> impl Iterator<Item = Id> {
        self.0.iter().map(|(&origin, &sequence)| Id { origin, sequence })
    }

    pub(super) fn holds(&self, id: Id) -> bool {
        id.sequence <= self.of(id.origin)
    }

    pub(super) fn covers(&self, other: &VersionVector) -> bool {
        other.ends().all(|id| self.holds(id))
    }

    pub(super) fn raise(&mut self, id: Id) {
        if !self.holds(id) {
            self.0.insert(id.origin, id.sequence);
        }
    }

    pub(super) fn merge(&mut self, other: &VersionVector) {
        other.ends().for_each(|id| self.raise(id));
    }

    /// The part of this progress that is ahead of `other`.
    pub(super) fn beyond(&self, other: &VersionVector) -> VersionVector {
        self.ends().filter(|&id| !other.holds(id)).collect()
    }
}

impl FromIterator<Id> for VersionVector {
    fn from_iter<I: IntoIterator<Item = Id>>(ids: I) -> VersionVector {
        let mut progress = VersionVector::default();
        ids.into_iter().for_each(|id| progress.raise(id));
        progress
    }
}

/// Builds a progress from pairs of a node id and a sequence number, giving each node one incarnation.
#[cfg(test)]
pub(super) fn made_of(pairs: &[(u32, u64)]) -> VersionVector {
    pairs
        .iter()
        .map(|&(node, sequence)| Id { origin: Origin { node, incarnation: 0 }, sequence })
        .collect()
}
