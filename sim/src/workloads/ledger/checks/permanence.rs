//! A write that a node has shown or acknowledged was durable there, so no crash may take it back. The node
//! may give it up only on the losing side of a fork, and must then keep it in a history that is set aside.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use understudy::marks::Mark;

use super::blame;
use crate::scenario::{CrossClusterMode, Topology};
use crate::story::{Check, Excuse, NodeId, Story, seconds};
use crate::workloads::ledger::{FinalState, LedgerHistory, LedgerId, Read, Write, WriteId};

const PROMISE: &str = "a node keeps what it has shown or acknowledged, or sets it aside readably";

pub(super) fn check(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    ending: &FinalState,
) -> Check {
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    story.nodes().try_for_each(|node| {
        let cluster =
            if receivers.contains(&node) { topology.cluster_of(node) } else { Vec::new() };
        check_node(story, history, ending, node, &cluster)
    })
}

/// Checks one node. `receivers` is the node's cluster if that is a receiving cluster, and otherwise empty.
fn check_node(
    story: &Story,
    history: &LedgerHistory,
    ending: &FinalState,
    node: NodeId,
    receivers: &[NodeId],
) -> Check {
    let mut reads: Vec<&Read> = history.reads.iter().filter(|read| read.node == node).collect();
    let mut ended = reads.clone().into_iter().peekable();
    reads.sort_by_key(|read| read.started);
    let mut acknowledged = Vec::from_iter(history.acknowledged().filter(|(_, it)| it.node == node));
    acknowledged.sort_by_key(|(_, write)| write.ended);
    let mut acknowledged = acknowledged.into_iter().peekable();
    let mut holdings: BTreeMap<usize, Holdings> = BTreeMap::new();
    // A node that leaves a fork may go back past the fork and fetch the common part again. So a write that
    // survives need not be set aside.
    let survivors = ending.survivors();
    let set_aside = ending.set_aside[node.0].as_ref();
    let kept = |id| set_aside.is_some_and(|aside| aside.contains(&id) || survivors.contains(&id));
    let excuse = |id: WriteId, asked, read: &Read| {
        if story.lost_disk(node, asked..=read.ended) {
            return Some(Excuse::TakenBackWithTheDisk);
        }
        // A receiver's primary sets a copy aside, and the node shows that when it applies the record.
        let sets_aside = |member: &NodeId| {
            story.may_have_hit(*member, &[Mark::CopySetAside], history.writes[id.0].started..)
        };
        // With a tail, the node "sets aside only those records" that its primary lacks.
        let left_with_a_tail = !survivors.contains(&id)
            && story.may_have_hit(node, &[Mark::TailKept], asked..=read.ended);
        if !left_with_a_tail
            && !story.may_have_rewound(node, asked, read.ended)
            && !receivers.iter().any(sets_aside)
        {
            return None;
        }
        // A later loss of the disk also destroys what the node had set aside.
        match kept(id) || story.lost_disk(node, read.ended..) {
            true => Some(Excuse::TakenBackAtAFork),
            false => {
                story.may_have_removed_set_aside(node, asked).then_some(Excuse::SetAsideRemoved)
            }
        }
    };
    for read in reads {
        while let Some(earlier) = ended.next_if(|earlier| earlier.ended < read.started) {
            holdings.entry(earlier.database).or_default().note_read(history, earlier);
        }
        while let Some((id, write)) = acknowledged.next_if(|(_, it)| it.ended < read.started) {
            holdings.entry(write.database).or_default().note_acknowledged(id, write);
        }
        let missing = holdings.entry(read.database).or_default().take_missing(history, read);
        for (id, Sighting { asked, answered }) in missing {
            if !story.excuses.grant(excuse(id, asked, read)) {
                let did = format!("lacks {id}, which that node had at {}", seconds(answered));
                return Err(blame(PROMISE, story, history, read, did, &[id]));
            }
        }
    }
    Ok(())
}

/// When a request that showed a write began and ended. A disk may be lost while an answer is on its way.
#[derive(Clone, Copy, Default)]
struct Sighting {
    asked: Duration,
    answered: Duration,
}

/// The writes of one database that a node has shown or acknowledged, each with its last sighting. They are
/// kept as their difference from the last read, so that a read costs only as much as it changes.
#[derive(Default)]
struct Holdings {
    ledger: LedgerId,
    last_read: Sighting,
    /// The writes that are not in `ledger`.
    others: BTreeMap<WriteId, Sighting>,
    /// The writes in `ledger` that a later read has lacked. Each disappearance is judged once, and the write
    /// counts again only after the node has shown it again.
    judged: BTreeSet<WriteId>,
    ever_read: BTreeSet<WriteId>,
}

impl Holdings {
    fn note_read(&mut self, history: &LedgerHistory, read: &Read) {
        let gone = history.ledgers.beyond(self.ledger, read.ledger);
        self.others
            .extend(gone.filter(|id| !self.judged.contains(id)).map(|id| (id, self.last_read)));
        for id in history.ledgers.beyond(read.ledger, self.ledger) {
            self.others.remove(&id);
            self.ever_read.insert(id);
        }
        self.judged.clear();
        self.ledger = read.ledger;
        self.last_read = Sighting { asked: read.started, answered: read.ended };
    }

    fn note_acknowledged(&mut self, id: WriteId, write: &Write) {
        if !self.ever_read.contains(&id) {
            self.others.insert(id, Sighting { asked: write.started, answered: write.ended });
        }
    }

    /// Removes the writes that `read` lacks, and returns them.
    fn take_missing(
        &mut self,
        history: &LedgerHistory,
        read: &Read,
    ) -> BTreeMap<WriteId, Sighting> {
        let mut missing =
            BTreeMap::from_iter(self.others.extract_if(.., |id, _| !history.shows(read, *id)));
        for id in history.ledgers.beyond(self.ledger, read.ledger) {
            if !history.shows(read, id) && self.judged.insert(id) {
                missing.insert(id, self.last_read);
            }
        }
        missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::story::{EventKind, Harm};
    use crate::workloads::ledger::WriteOutcome;

    fn verdict(story: &Story, history: &LedgerHistory, ending: &FinalState) -> Check {
        check(story, &Topology::default(), history, ending)
    }

    #[test]
    fn a_write_leaves_a_node_only_with_its_disk_or_into_the_set_aside() {
        let acknowledged = LedgerHistory::default().write(0, 1, WriteOutcome::Acknowledged);
        let shown = LedgerHistory::default().write(1, 1, WriteOutcome::Unknown).read(0, 2, &[0]);
        for history in [acknowledged, shown].map(|history| history.read(0, 5, &[])) {
            let ending = |aside: Option<&[WriteId]>| FinalState {
                ledgers: vec![Vec::new()],
                set_aside: vec![aside.map(|ids| ids.iter().copied().collect()), None, None],
            };
            let harmed = |harm| {
                Story::made_of([(3, 0, EventKind::DiskHarmed(harm)), (3, 0, EventKind::Down)])
            };
            assert!(verdict(&harmed(Harm::Errors), &history, &ending(None)).is_err());
            assert!(verdict(&harmed(Harm::Errors), &history, &ending(Some(&[]))).is_err());
            assert!(verdict(&harmed(Harm::Errors), &history, &ending(Some(&[WriteId(0)]))).is_ok());
            assert!(verdict(&harmed(Harm::Wiped), &history, &ending(None)).is_ok());
            assert!(verdict(&harmed(Harm::FlippedBit), &history, &ending(None)).is_err());
            let wiped_later = Story::made_of([(6, 0, EventKind::DiskHarmed(Harm::Wiped))]);
            assert!(verdict(&wiped_later, &history, &ending(None)).is_err());
            let never_forked = Story::made_of([]);
            assert!(verdict(&never_forked, &history, &ending(Some(&[WriteId(0)]))).is_err());
        }
    }
}
