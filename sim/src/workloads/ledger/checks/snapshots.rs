//! A transaction "sees one snapshot of all databases", and a copy holds its source's state "in all
//! databases at once". So a snapshot that has a write must have the earlier writes of the other databases
//! too.

use std::collections::BTreeMap;

use super::blame;
use crate::scenario::{CrossClusterMode, Topology};
use crate::story::{Check, EventKind, Story};
use crate::workloads::ledger::{LedgerHistory, LedgerId, Write, WriteId};

const PROMISE: &str = "a transaction reads all databases at one position";

pub(super) fn check(story: &Story, topology: &Topology, history: &LedgerHistory) -> Check {
    // By node and database, in the order in which they ended.
    let mut acknowledged: BTreeMap<_, Vec<(WriteId, &Write)>> = BTreeMap::new();
    for (id, write) in history.acknowledged() {
        acknowledged.entry((write.node, write.database)).or_default().push((id, write));
    }
    acknowledged.values_mut().for_each(|writes| writes.sort_by_key(|(_, write)| write.ended));
    // By a read's node and database: a ledger, and a write all of whose forerunners were found in it.
    let mut passed: BTreeMap<_, (LedgerId, &Write)> = BTreeMap::new();
    // A receiver may have its databases at different positions: "two copies need not be at the same one".
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    for second in history.reads.iter().filter(|read| !receivers.contains(&read.node)) {
        let Some(first) = second.companion.map(|place| &history.reads[place]) else { continue };
        for (ahead, behind) in [(first, second), (second, first)] {
            let Some(newest) = history.newest(ahead) else { continue };
            let late = &history.writes[newest.0];
            let Some(writes) = acknowledged.get(&(late.node, behind.database)) else { continue };
            let earlier = passed.insert((behind.node, behind.database), (behind.ledger, late));
            let covering = earlier.filter(|(ledger, write)| {
                write.node == late.node
                    && write.ended <= late.ended
                    && history.ledgers.starts_with(behind.ledger, *ledger)
            });
            let since = covering.map(|(_, write)| write.started).unwrap_or_default();
            let unjudged = &writes[writes.partition_point(|(_, write)| write.ended < since)..];
            let mut due = unjudged.iter().take_while(|(_, write)| write.ended < late.started);
            if let Some(&(id, _)) =
                due.find(|(id, it)| !history.shows(behind, *id) && precedes(story, it, late))
            {
                let did = format!(
                    "shows {newest} in one database, and lacks the earlier {id} in another"
                );
                let violation = blame(PROMISE, story, history, second, did, &[id, newest]);
                return Err(violation.telling([history.tell_read(story, first)]));
            }
        }
    }
    Ok(())
}

/// Whether one process, in one role, took the two writes one after the other.
fn precedes(story: &Story, early: &Write, late: &Write) -> bool {
    let between = early.started.saturating_sub(story.slack)..=late.ended + story.slack;
    let mut events = story.of(early.node).filter(|event| between.contains(&event.time));
    early.node == late.node
        && early.ended < late.started
        && !events.any(|event| matches!(event.what, EventKind::Standing(_) | EventKind::Down))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workloads::ledger::WriteOutcome;

    #[test]
    fn a_later_write_implies_the_earlier_ones_of_other_databases() {
        let holds =
            |first: &[usize], second: &[usize]| {
                let history = LedgerHistory::default()
                    .write(0, 1, WriteOutcome::Acknowledged)
                    .write(0, 2, WriteOutcome::Unknown);
                let mut history = history.read(1, 3, first).read(1, 3, second);
                history.writes[1].database = 1;
                history.reads[1].database = 1;
                history.reads[1].companion = Some(0);
                check(&Story::made_of([]), &Topology::default(), &history).is_ok()
            };
        assert!(holds(&[0], &[1]) && holds(&[0], &[]) && holds(&[], &[]));
        assert!(!holds(&[], &[1]));
    }
}
