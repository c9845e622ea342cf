//! A session with `cluster_read_consistency = 'linearizable'` "must see every write acknowledged before its
//! read began". It must also see all that another such read had shown by then.

use std::collections::BTreeMap;

use super::blame;
use crate::scenario::Topology;
use crate::story::{Check, Excuse, Story, seconds};
use crate::workloads::ledger::{FinalState, LedgerHistory, LedgerId, Read};

const PROMISE: &str = "a linearizable read is never stale";

pub(super) fn check(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    ending: &FinalState,
) -> Check {
    // Whether a write may be lost is for the `survival` checker to judge.
    let survivors = ending.survivors();
    let reads = Vec::from_iter(history.reads.iter().filter(|read| read.is_linearizable));
    let acknowledged = history.acknowledged().map(|(id, it)| (it.ended, it.database, id));
    let shown = reads.iter().filter_map(|it| Some((it.ended, it.database, history.newest(it)?)));
    let mut due =
        Vec::from_iter(acknowledged.chain(shown).filter(|(.., id)| survivors.contains(id)));
    due.sort_by_key(|(time, ..)| *time);
    // By database: a ledger, and how many of `due` it has been held against.
    let mut passed: BTreeMap<usize, (LedgerId, usize)> = BTreeMap::new();
    for read @ &Read { node, database, started, ledger, .. } in reads {
        let count = due.partition_point(|(time, ..)| *time < started);
        let earlier = passed.insert(database, (ledger, count));
        let covering = earlier.filter(|(other, _)| history.ledgers.starts_with(ledger, *other));
        let mut unjudged = due[..count].iter().skip(covering.map_or(0, |(_, count)| count));
        let Some(&(time, _, id)) =
            unjudged.find(|it| it.1 == database && !history.shows(read, it.2))
        else {
            continue;
        };
        let cluster = story.among(&topology.cluster_of(node));
        let is_split = cluster.may_have_two_majorities(read.ended);
        if !story.excuses.grant(is_split.then_some(Excuse::TwoMajorities)) {
            let did = format!("lacks {id}, which a client knew of at {}", seconds(time));
            return Err(blame(PROMISE, story, history, read, did, &[id]));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::NodeConfig;
    use crate::workloads::ledger::{WriteId, WriteOutcome};

    #[test]
    fn a_read_has_what_was_acknowledged_or_read_before_it() {
        let is_fresh = |outcome, first: &[usize], second: &[usize]| {
            let history = LedgerHistory::default().write(0, 1, outcome);
            let mut history = history.read(0, 2, first).read(1, 3, second);
            history.reads.iter_mut().for_each(|read| read.is_linearizable = true);
            let topology = Topology { nodes: vec![NodeConfig::default(); 3] };
            let ending = FinalState { ledgers: vec![vec![WriteId(0)]], set_aside: Vec::new() };
            check(&Story::made_of([]), &topology, &history, &ending).is_ok()
        };
        assert!(is_fresh(WriteOutcome::Acknowledged, &[0], &[0]));
        assert!(!is_fresh(WriteOutcome::Acknowledged, &[], &[0]));
        assert!(is_fresh(WriteOutcome::Unknown, &[], &[0]));
        assert!(!is_fresh(WriteOutcome::Unknown, &[0], &[]));
    }
}
