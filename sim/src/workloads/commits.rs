//! Commits that leave no entry in the ledger: those of an application, and those of steps.
//!
//! They are kept in the form of the ledger's history, so that the same checkers hold them to the same
//! promises. That history has no reads. What has become of each commit is found once, at the end.

use std::collections::{BTreeMap, BTreeSet};

use understudy::marks::Mark;

use super::ledger::{FinalState, LedgerHistory, Write, WriteId, WriteOutcome};
use crate::stage::{OPERATOR_PATIENCE, Obstacle, Stage};
use crate::story::{Entry, EntryKind, NodeId, Story};
use crate::tally::{AckedWrite, Fate, Tally};

pub(crate) struct Commits {
    pub history: LedgerHistory,
    /// Whether each write was found at the end. One that cannot be judged has no entry.
    found: BTreeMap<WriteId, bool>,
    /// The nodes that have taken a commit, and have a history that is set aside.
    forked: BTreeSet<NodeId>,
}

impl Commits {
    /// `destination` is where stories say that the writes go.
    pub fn new(destination: &str) -> Commits {
        let destination = Some(destination.to_owned());
        let history = LedgerHistory { destination, ..LedgerHistory::default() };
        Commits { history, found: BTreeMap::new(), forked: BTreeSet::new() }
    }

    pub fn add(&mut self, write: Write) -> WriteId {
        self.history.writes.push(write);
        WriteId(self.history.writes.len() - 1)
    }

    /// Takes note of whether a look at the end has found the write. `look` tells of that look.
    pub fn judge(&mut self, id: WriteId, look: Entry) {
        self.found.insert(id, look.kind == EntryKind::Seen);
        self.history.final_looks.insert(id, look);
    }

    /// Forgets an earlier final read. `forked` is what [`forked_nodes`] has found.
    pub fn begin_final_read(&mut self, forked: BTreeSet<NodeId>) {
        self.found.clear();
        self.history.final_looks.clear();
        self.forked = forked;
    }

    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.history.acknowledged().map(|(_, write)| write.node).collect()
    }

    pub fn was_found(&self, id: WriteId) -> Option<bool> {
        self.found.get(&id).copied()
    }

    /// Whether the node that took `write` may have given up some of its history since.
    pub fn is_at_risk(&self, story: &Story, write: &Write) -> bool {
        self.forked.contains(&write.node)
            || story.lost_disk(write.node, write.started..)
            || story.may_have_removed_set_aside(write.node, write.started)
    }

    /// Whether the write is at risk, and something has happened after which the guarantees allow a loss.
    pub fn may_be_lost(&self, story: &Story, write: &Write) -> bool {
        let was_forced = |node| story.may_have_hit(node, &[Mark::PromotionMayLose], ..);
        self.is_at_risk(story, write)
            && (story.was_alone(write.node, write.started, write.ended)
                || story.nodes().any(|node| was_forced(node) || story.lost_disk(node, ..)))
    }

    /// The history of the commits that `members` took, and the state in which all have survived but those
    /// that are known to be lost. A node that has set a history aside is taken to have its writes there.
    pub fn as_ledger(&self, story: &Story, members: &[NodeId]) -> (LedgerHistory, FinalState) {
        let mut history = self.history.clone();
        for write in history.writes.iter_mut().filter(|write| !members.contains(&write.node)) {
            write.outcome = WriteOutcome::Unknown;
        }
        let ids = || (0..history.writes.len()).map(WriteId);
        let survivors = ids().filter(|id| self.was_found(*id) != Some(false)).collect();
        let set_aside = |node| self.forked.contains(&NodeId(node)).then(|| ids().collect());
        let set_aside = (0..story.names.len()).map(set_aside).collect();
        let ending = FinalState { ledgers: vec![survivors], set_aside };
        (history, ending)
    }

    pub fn tally(&self, story: &Story, has_converged: bool) -> Tally {
        let acked = |(id, write): (WriteId, &Write)| AckedWrite {
            number: id.0,
            node: write.node,
            started: write.started,
            time: write.ended,
            fate: match self.was_found(id).filter(|_| has_converged) {
                Some(true) => Fate::Kept,
                Some(false) => Fate::Lost,
                None => Fate::Unjudged { may_be_lost: self.may_be_lost(story, write) },
            },
        };
        Tally { acked: self.history.acknowledged().map(acked).collect(), ..Tally::default() }
    }
}

/// Those of `nodes` that have a history which is set aside.
pub(super) async fn forked_nodes<'a>(
    stage: &'a Stage<'a>,
    nodes: BTreeSet<NodeId>,
) -> Result<BTreeSet<NodeId>, Obstacle> {
    let mut client = stage.client(OPERATOR_PATIENCE);
    let mut forked = BTreeSet::new();
    for node in nodes {
        let histories = client.cells(node, "SELECT * FROM understudy.set_aside_histories").await;
        forked.extend((!histories.map_err(stage.blame(node))?.is_empty()).then_some(node));
    }
    Ok(forked)
}
