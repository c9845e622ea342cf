//! Checks that an acknowledged write is on as many standbys as the policy names, even if no failover ever
//! needs them. A standby shows what it has acknowledged, so if a later read there lacks the write, that
//! standby did not have it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use understudy::marks::Mark;

use crate::story::{Check, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::{LedgerHistory, LedgerId, Read, Write, WriteId, WriteOutcome};

const PROMISE: &str = "an acknowledged write is on as many standbys as the policy names";

/// Only reads that are faster than this are judged. A slower read may have given up waiting for the standby
/// to apply the records that it holds. That wait lasts a second, on a clock that may run twice as fast.
const PROMPT: Duration = Duration::from_millis(450);

pub(super) fn check(story: &Story, orders: &Orders, history: &LedgerHistory) -> Check {
    let standbys = story.nodes().count() - 1;
    let mut lacking = vec![Vec::new(); history.writes.len()];
    for node in story.nodes() {
        let mut coming = Vec::from_iter(history.acknowledged().filter(|(_, it)| it.node != node));
        coming.sort_by_key(|(_, write)| write.ended);
        let mut coming = coming.into_iter().peekable();
        // By database: the last ledger that the node showed, and the writes that are still to be looked for.
        let mut databases: BTreeMap<usize, (LedgerId, BTreeSet<WriteId>)> = BTreeMap::new();
        let reads = history.reads.iter().filter(|read| read.node == node);
        for read in reads.filter(|read| read.ended - read.started < PROMPT) {
            while let Some((id, write)) = coming.next_if(|(_, write)| write.ended < read.started) {
                databases.entry(write.database).or_default().1.insert(id);
            }
            let (ledger, awaited) = databases.entry(read.database).or_default();
            awaited.extend(history.ledgers.beyond(*ledger, read.ledger).filter(|id| {
                history.writes.get(id.0).is_some_and(|write| {
                    write.outcome == WriteOutcome::Acknowledged
                        && write.node != node
                        && write.database == read.database
                })
            }));
            *ledger = read.ledger;
            awaited.retain(|&id| {
                let write = &history.writes[id.0];
                if history.shows(read, id) || lacking[id.0].last() == Some(&node) {
                    return false;
                }
                let is_lacking = write.ended < read.started && !may_have_held(story, write, read);
                lacking[id.0].extend(is_lacking.then_some(node));
                !is_lacking
            });
        }
    }
    for (id, write) in history.acknowledged().filter(|(id, _)| !lacking[id.0].is_empty()) {
        let promised = orders.promised_copies(story, write);
        if lacking[id.0].len() + promised > standbys {
            let names: Vec<&str> = lacking[id.0].iter().map(|node| story.name(*node)).collect();
            let evidence = format!(
                "{} acknowledged {id}, which needs {promised} of {standbys} standbys, but later \
                 reads on {} lack it",
                story.name(write.node),
                names.join(" and ")
            );
            return Err(Violation::new(PROMISE, evidence, write.ended)
                .telling(history.tell_write(story, id, None)));
        }
    }
    Ok(())
}

/// Whether the read's node may have had the write on its disk, although it does not show it.
fn may_have_held(story: &Story, write: &Write, read: &Read) -> bool {
    let node = read.node;
    // A node stops applying records after a disk error, and when it meets damage.
    story.may_be_halted(node, &(read.started..=read.ended))
        || story.was_flipped(node, read.ended)
        || story.lost_disk(node, write.started..=read.ended)
        || story.may_have_hit(node, &[Mark::SnapshotInstalled], write.started..=read.ended)
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, call, cluster};
    use super::*;
    use crate::story::Answer;

    fn holds(mode: &str, events: &[Happening], on_c: &[usize]) -> bool {
        let (story, orders) = cluster(mode, events);
        let history = LedgerHistory::default()
            .write(0, 2, WriteOutcome::Acknowledged)
            .read(1, 3, &[])
            .read(2, 3, on_c);
        check(&story, &orders, &history).is_ok()
    }

    #[test]
    fn the_policy_at_the_time_says_how_many_standbys_may_lack_a_write() {
        let set = |change: &str| [call(1, 0, &format!("SET GLOBAL {change}"), Answer::Done, true)];
        assert!(holds("async", &[], &[]));
        assert!(holds("sync_quorum", &[], &[0]));
        assert!(!holds("sync_quorum", &[], &[]));
        assert!(holds("sync_quorum", &set("cluster_ack_mode = 'async'"), &[]));
        assert!(!holds("async", &set("cluster_ack_mode = 'sync_quorum'"), &[]));
        assert!(!holds("sync_quorum", &set("cluster_min_acks = 2"), &[0]));
    }
}
