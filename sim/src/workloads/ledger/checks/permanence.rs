//! A write that a node has shown or acknowledged was durable there, so no crash may take it back. The node
//! may give it up only on the losing side of a fork, and must then keep it in a history that is set aside.

use std::time::Duration;

use understudy::marks::Mark;

use super::blame;
use crate::scenario::{CrossClusterMode, Topology};
use crate::story::{Check, Excuse, NodeId, Story, seconds};
use crate::workloads::ledger::{FinalState, LedgerHistory, Read, WriteId};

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
    // When the last request that showed each write began and ended. A disk may be lost while an
    // answer is on its way.
    let mut last_shown: Vec<Option<(Duration, Duration)>> = vec![None; history.writes.len()];
    for (id, write) in history.acknowledged().filter(|(_, write)| write.node == node) {
        last_shown[id.0] = Some((write.started, write.ended));
    }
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
        if !story.may_have_rewound(node, asked, read.ended) && !receivers.iter().any(sets_aside) {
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
            earlier
                .entries
                .iter()
                .for_each(|id| last_shown[id.0] = Some((earlier.started, earlier.ended)));
        }
        for (index, shown) in history.shown_by(read).into_iter().enumerate() {
            let id = WriteId(index);
            if let Some((asked, time)) = last_shown[index].filter(|_| !shown)
                && time < read.started
                && history.writes[index].database == read.database
            {
                // Judge each disappearance once. The write counts again only after the node has shown it
                // again.
                last_shown[index] = None;
                if story.excuses.grant(excuse(id, asked, read)) {
                    continue;
                }
                let did = format!("lacks {id}, which that node had at {}", seconds(time));
                return blame(PROMISE, story, read, did);
            }
        }
    }
    Ok(())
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
