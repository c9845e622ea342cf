//! A quorum's copies are there, whether or not a failover ever needs them: a standby shows what it
//! has acknowledged, so a later read that lacks a write rules that standby out.

use std::time::Duration;

use crate::ledger::{Ending, History};
use crate::story::{Check, Story, Violation};
use crate::ways::standby::orders::Orders;

const PROMISE: &str = "an acknowledged write is on as many standbys as the policy names";

/// A slower read may have given up waiting for the standby to apply what it holds.
const PROMPT: Duration = Duration::from_millis(50);

pub(super) fn check(story: &Story, orders: &Orders, history: &History, ending: &Ending) -> Check {
    let standbys = story.nodes().count() - 1;
    let mut lacking = vec![Vec::new(); history.writes.len()];
    // A node that was harmed or rewound may have held the write and lost it since.
    let witnesses = story.nodes().filter(|node| story.harms(*node).next().is_none());
    for node in witnesses.filter(|node| ending.set_aside[node.0].is_none()) {
        let reads = history.reads.iter().filter(|read| read.node == node);
        for read in reads.filter(|read| read.ended - read.started < PROMPT) {
            let shown = history.shown_by(read);
            for (id, write) in history.acknowledged().filter(|(id, _)| !shown[id.0]) {
                let is_due = write.database == read.database && write.ended < read.started;
                if is_due && write.node != node && lacking[id.0].last() != Some(&node) {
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

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, call, cluster, empty_ending};
    use super::*;
    use crate::ledger::Fate;
    use crate::story::Answer;

    fn holds(mode: &str, events: &[Happening], on_c: &[usize]) -> bool {
        let (story, orders) = cluster(mode, events);
        let history =
            History::default().write(0, 2, Fate::Acknowledged).read(1, 3, &[]).read(2, 3, on_c);
        check(&story, &orders, &history, &empty_ending()).is_ok()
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
