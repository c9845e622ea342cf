//! Checks that an acknowledged write is on as many standbys as the policy names, even if no failover ever
//! needs them. A standby shows what it has acknowledged, so if a later read there lacks the write, that
//! standby did not have it.

use std::time::Duration;

use understudy::marks::Mark;

use crate::story::{Check, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::{LedgerHistory, Read, Write};

const PROMISE: &str = "an acknowledged write is on as many standbys as the policy names";

/// Only reads that are faster than this are judged. A slower read may have given up waiting for the standby
/// to apply the records that it holds. That wait lasts a second, on a clock that may run twice as fast.
const PROMPT: Duration = Duration::from_millis(450);

pub(super) fn check(story: &Story, orders: &Orders, history: &LedgerHistory) -> Check {
    let standbys = story.nodes().count() - 1;
    let mut lacking = vec![Vec::new(); history.writes.len()];
    for node in story.nodes() {
        let reads = history.reads.iter().filter(|read| read.node == node);
        for read in reads.filter(|read| read.ended - read.started < PROMPT) {
            let shown = history.shown_by(read);
            for (id, write) in history.acknowledged().filter(|(id, _)| !shown[id.0]) {
                let is_due = write.database == read.database && write.ended < read.started;
                let is_news = write.node != node && lacking[id.0].last() != Some(&node);
                if is_due && is_news && !may_have_held(story, write, read) {
                    lacking[id.0].push(node);
                }
            }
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
            return Err(Violation { promise: PROMISE, evidence, time: write.ended });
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
    use crate::workloads::ledger::WriteOutcome;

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
