//! Who may acknowledge a write.

use std::collections::BTreeMap;

use super::epochs_of;
use crate::story::{Check, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::LedgerHistory;

const ONLY_PRIMARIES: &str = "only a primary acknowledges writes";
const ONE_MAJORITY: &str = "no two nodes get a majority's acknowledgement in one epoch";

pub(super) fn check(story: &Story, orders: &Orders, history: &LedgerHistory) -> Check {
    // A node that loses its disk forgets to whom it promised an epoch.
    let promises_hold = |until| story.nodes().all(|node| !story.lost_disk(node, ..=until));
    let mut majorities = BTreeMap::new();
    let mut writes = Vec::from_iter(history.acknowledged());
    writes.sort_by_key(|(_, write)| write.ended);
    for (id, write) in writes {
        let fail = |promise, when: String| {
            let evidence = format!("{} acknowledged {id} {when}", story.name(write.node));
            Err(Violation::new(promise, evidence, write.ended)
                .telling(history.tell_write(story, id, None)))
        };
        match epochs_of(story, write)[..] {
            [] => return fail(ONLY_PRIMARIES, "while it was not a primary".to_owned()),
            [epoch]
                if promises_hold(write.ended)
                    && orders.promised_copies(story, write) >= story.nodes().count() / 2 =>
            {
                let first = *majorities.entry(epoch).or_insert(write.node);
                if first != write.node {
                    return fail(
                        ONE_MAJORITY,
                        format!("in epoch {epoch}, as did {}", story.name(first)),
                    );
                }
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, becomes, cluster};
    use super::*;
    use crate::workloads::ledger::WriteOutcome;

    fn verdict(mode: &str, events: &[Happening], writers: [usize; 2]) -> Option<&'static str> {
        let (story, orders) = cluster(mode, events);
        let history = LedgerHistory::default().write(writers[0], 2, WriteOutcome::Acknowledged);
        let history = history.write(writers[1], 5, WriteOutcome::Acknowledged);
        check(&story, &orders, &history).err().map(|violation| violation.promise)
    }

    #[test]
    fn a_standby_or_a_deposed_primary_must_not_acknowledge() {
        assert_eq!(verdict("async", &[], [0, 0]), None);
        assert_eq!(verdict("async", &[], [0, 1]), Some(ONLY_PRIMARIES));
        assert_eq!(verdict("async", &[becomes(3, 0, "standby 2")], [0, 0]), Some(ONLY_PRIMARIES));
    }

    #[test]
    fn a_split_brain_cannot_have_two_majorities() {
        let rival = [becomes(3, 1, "primary 1")];
        assert_eq!(verdict("async", &rival, [0, 1]), None);
        assert_eq!(verdict("sync_quorum", &rival, [0, 1]), Some(ONE_MAJORITY));
    }
}
