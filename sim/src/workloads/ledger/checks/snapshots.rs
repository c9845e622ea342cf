//! A transaction "sees one snapshot of all databases", and a copy holds its source's state "in all
//! databases at once". So a snapshot that has a write must have the earlier writes of the other databases
//! too.

use super::blame;
use crate::scenario::{CrossClusterMode, Topology};
use crate::story::{Check, EventKind, Story};
use crate::workloads::ledger::{LedgerHistory, Write};

const PROMISE: &str = "a transaction reads all databases at one position";

pub(super) fn check(story: &Story, topology: &Topology, history: &LedgerHistory) -> Check {
    // A receiver may have its databases at different positions: "two copies need not be at the same one".
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    for second in history.reads.iter().filter(|read| !receivers.contains(&read.node)) {
        let Some(first) = second.companion.map(|place| &history.reads[place]) else { continue };
        for (ahead, behind) in [(first, second), (second, first)] {
            let Some(&newest) = ahead.entries.last() else { continue };
            let shown = history.shown_by(behind);
            let mut missing = history.acknowledged().filter(|(id, write)| {
                write.database == behind.database
                    && !shown[id.0]
                    && precedes(story, write, &history.writes[newest.0])
            });
            if let Some((id, _)) = missing.next() {
                let did = format!(
                    "shows {newest} in one database, and lacks the earlier {id} in another"
                );
                return blame(PROMISE, story, second, did);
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
