//! What a receiver asks of the master's primary. Each session starts with one [`ReceiverRequest`], which is
//! answered with a [`MasterAnswer`].

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::ExecutionSet;
use crate::host::{Address, Timestamp};
use crate::log::{Epoch, Generation, Hash, Lineage, Position};
use crate::replication::peer::{Link, LinkReceiver, LinkSender, PeerError, Peers, Service};

#[derive(Serialize, Deserialize)]
pub(super) enum ReceiverRequest {
    /// Answered with the master's [`Offers`], which it sends again after each [`ReceiverReport`].
    Watch,
    /// Answered with the databases that need a seed. The tasks of the others follow, between
    /// [`TaskMessage`] messages.
    Pull(Vec<(String, CopyPosition)>),
    /// Answered with a [`SeedHeader`]. The database's pages follow, and then a `Result` that says whether
    /// they are complete.
    Seed { database: String, place: Option<CopyPosition> },
}

/// The error says why the server does not serve the request.
pub(super) type MasterAnswer<T> = Result<(MasterIdentity, T), String>;

/// Identifies a master's history, and the latest epoch in that history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct MasterIdentity {
    origin: Option<Hash>,
    pub epoch: Option<Epoch>,
    #[serde(default)]
    generation: Generation,
}

impl MasterIdentity {
    pub fn of(lineage: &Lineage) -> MasterIdentity {
        MasterIdentity {
            origin: lineage.origin(),
            epoch: lineage.rank().epoch,
            generation: lineage.generation(),
        }
    }

    /// Whether `other` has the same history at a later epoch. A deposed primary lacks its successor's tasks,
    /// so a receiver that followed it would conclude that the master had lost them.
    pub fn is_deposed_by(self, other: MasterIdentity) -> bool {
        (self.origin, self.generation) == (other.origin, other.generation)
            && self.epoch < other.epoch
    }
}

/// A position, with the term that it belongs to. After a fork, one position can name two different records,
/// but those never belong to the same term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TermPosition(pub Position, pub TermId);

/// Half of the hash of a term's first record; 0 for a term that the master has forgotten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TermId(u64);

impl From<Hash> for TermId {
    fn from(hash: Hash) -> TermId {
        TermId(hash.0 as u64)
    }
}

impl TermPosition {
    pub fn at(lineage: &Lineage, position: Position) -> TermPosition {
        TermPosition(position, lineage.term_at(position).map(TermId::from).unwrap_or_default())
    }

    fn is_in(self, lineage: &Lineage) -> bool {
        lineage.term_at(self.0).map(TermId::from) == Some(self.1)
    }
}

/// How much of the master's history a copy reflects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct CopyPosition {
    /// No later record has changed the copy.
    pub changed: TermPosition,
    /// The copy has every task up to this position. The position advances even while the database is idle, so
    /// that an idle database does not hold the master's log.
    pub through: TermPosition,
}

impl CopyPosition {
    /// The position after which the copy needs tasks. `None` if it has applied tasks that `lineage` lacks.
    pub fn resume_in(self, lineage: &Lineage) -> Option<Position> {
        [self.through, self.changed].into_iter().find(|mark| mark.is_in(lineage)).map(|mark| mark.0)
    }
}

/// Every database that has ever been enabled.
pub(super) type Offers = Vec<Offered>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Offered {
    pub name: String,
    pub execution_set: ExecutionSet,
    /// The position at which the database was first enabled.
    pub since: Position,
    /// The position at which the database's tasks end, if it is disabled or the master is stopped.
    pub until: Option<Position>,
    pub exists: bool,
    /// The position of the database's last change, or a later one. It is set only for enabled databases, and
    /// only in answers to [`ReceiverRequest::Watch`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed: Option<Position>,
}

/// What a receiving cluster has. It reports only what its own acknowledgement policy has acknowledged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ReceiverReport {
    pub id: u64,
    pub name: Option<String>,
    /// The state of each database that the master last offered, by name in lower case.
    pub databases: BTreeMap<String, Holding>,
    /// For each [`Holding::Through`], the terms that show which history the position belongs to. If a
    /// receiver sends none, the master trusts the position as it is.
    #[serde(default)]
    pub places: BTreeMap<String, CopyPosition>,
    /// The copies among `places` whose last task dropped them.
    #[serde(default)]
    pub dropped: BTreeSet<String>,
    /// The databases that the receiver declines because their copies were detached or skipped.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub excluded: BTreeSet<String>,
    pub last_finished: Option<Position>,
}

impl ReceiverReport {
    /// Limits the report to what the receiver has of the history `lineage`.
    ///
    /// If the master has lost part of its history, a copy keeps its position in the lost part until it next
    /// pulls. In the master's present history, that position stands for other tasks.
    pub fn within(mut self, lineage: &Lineage) -> ReceiverReport {
        for (name, place) in &self.places {
            if let Some(holding @ Holding::Through(_)) = self.databases.get_mut(name) {
                *holding = place.resume_in(lineage).map_or(Holding::AwaitsSeed, Holding::Through);
            }
        }
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Holding {
    Declined,
    AwaitsSeed,
    Through(Position),
}

#[derive(Serialize, Deserialize)]
pub(super) enum TaskMessage {
    /// The tasks that follow belong to this term.
    Term(TermId),
    /// These databases have no further task up to the given positions. This message is also the heartbeat.
    Passed(Vec<(String, TermPosition)>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct SeedHeader {
    /// The database's name as the master spells it; `None` if the master has dropped the database.
    pub name: Option<String>,
    pub place: CopyPosition,
    pub time: Timestamp,
    /// The receiver's present copy reflects tasks that the master lacks.
    pub has_forked: bool,
}

pub(super) async fn ask<T: DeserializeOwned>(
    peers: &Peers,
    address: &Address,
    request: &ReceiverRequest,
) -> Result<(Link, MasterIdentity, T), PeerError> {
    let mut link = peers.dial(address, Service::CrossCluster).await?.link;
    link.sender.send(request).await?;
    let (identity, answer) = hear(&mut link.receiver).await?;
    Ok((link, identity, answer))
}

pub(super) async fn hear<T: DeserializeOwned>(
    receiver: &mut LinkReceiver,
) -> Result<(MasterIdentity, T), PeerError> {
    receiver.expect::<MasterAnswer<T>>().await?.map_err(PeerError::Refused)
}

/// Answers whatever the receiver asks with `reason`.
pub(super) async fn refuse(link: &mut Link, reason: &str) -> Result<(), PeerError> {
    link.receiver.receive().await?;
    link.sender.send(&MasterAnswer::<()>::Err(reason.to_owned())).await
}

/// Sends the receiver's heartbeats, in a session in which only the master has data to send.
pub(super) async fn stay_alive(
    peers: &Peers,
    sender: &mut LinkSender,
) -> Result<Infallible, PeerError> {
    loop {
        peers.host.sleep(peers.heartbeat).await;
        sender.send(&()).await?;
    }
}

/// Reads the receiver's heartbeats, and fails when they stop. Otherwise a send to a receiver that has
/// vanished could wait for ever.
pub(super) async fn read_heartbeats(receiver: &mut LinkReceiver) -> Result<Infallible, PeerError> {
    loop {
        receiver.receive().await?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_goes_on_unless_it_reflects_a_task_that_the_master_lost() {
        let old = Lineage::sketch("a1......");
        let new = Lineage::sketch("a1... b2......");
        let resume = |changed, through, lineage| {
            let [changed, through] =
                [changed, through].map(|at| TermPosition::at(&old, Position(at)));
            CopyPosition { changed, through }.resume_in(lineage).map(|position| position.0)
        };
        assert_eq!(resume(5, 7, &old), Some(7));
        assert_eq!(resume(2, 4, &new), Some(4));
        assert_eq!(resume(2, 7, &new), Some(2));
        assert_eq!(resume(5, 7, &new), None);
        assert_eq!(resume(5, 7, &Lineage::sketch("a1..")), None);
    }

    #[test]
    fn a_report_counts_only_as_far_as_its_history_is_the_masters() {
        let old = Lineage::sketch("a1......");
        let new = Lineage::sketch("a1... b2......");
        let json = r#"{"id":1,"name":null,"databases":{"app":{"Through":7}},"last_finished":5}"#;
        let holding = |changed: Option<u64>| {
            let mut report: ReceiverReport = serde_json::from_str(json).unwrap();
            if let Some(changed) = changed {
                let [changed, through] =
                    [changed, 7].map(|at| TermPosition::at(&old, Position(at)));
                report.places.insert("app".to_owned(), CopyPosition { changed, through });
            }
            report.within(&new).databases["app"]
        };
        assert_eq!(holding(Some(5)), Holding::AwaitsSeed);
        assert_eq!(holding(Some(2)), Holding::Through(Position(2)));
        assert_eq!(holding(None), Holding::Through(Position(7)));
    }

    #[test]
    fn only_a_later_epoch_of_the_same_history_deposes() {
        let [old, new, other] =
            ["a1.", "a1. b2", "c5"].map(|sketch| MasterIdentity::of(&Lineage::sketch(sketch)));
        assert!(old.is_deposed_by(new));
        assert!(!new.is_deposed_by(old) && !new.is_deposed_by(new) && !old.is_deposed_by(other));
    }
}
