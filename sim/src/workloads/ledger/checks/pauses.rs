//! Checks that stopped replication stays stopped. A replicant or a receiver that was told to stop gets no
//! later write. Neither does any receiver if its master was told to stop, or has disabled the database.

use std::time::Duration;

use super::blame;
use crate::scenario::{CrossClusterMode, Topology};
use crate::story::{Answer, Check, EntryKind, EventKind, NodeId, Order, Story};
use crate::workloads::ledger::{LedgerHistory, database_name};

const PROMISE: &str = "a copy gets nothing new while its replication is stopped";

pub(super) fn check(story: &Story, topology: &Topology, history: &LedgerHistory) -> Check {
    let masters = topology.across_clusters(CrossClusterMode::Master);
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    for (event, call, order) in story.orders().filter(|(_, call, _)| call.answer == Answer::Done) {
        let (database, resumption) = match order {
            Order::Replicate(false) => (None, Order::Replicate(true)),
            Order::Offer(name, false) => (Some(name), Order::Offer(name.clone(), true)),
            _ => continue,
        };
        let cluster = topology.cluster_of(event.node);
        let copies = if masters.contains(&event.node) { &receivers } else { &cluster };
        if cluster.len() > 1 && !story.was_primary(event.node, call.started) {
            continue;
        }
        let until = undone(story, &cluster, call.started, &resumption).min(story.clients_stopped);
        for read in
            history.reads.iter().filter(|read| copies.contains(&read.node) && read.ended < until)
        {
            let newest =
                history.newest(read).filter(|id| history.writes[id.0].started > event.time);
            let is_meant = database.is_none_or(|name| *name == database_name(read.database));
            if let Some(id) = newest.filter(|_| is_meant) {
                let did = format!("shows {id}, which came after `{}`", call.request);
                let stop = story.entry(
                    EntryKind::Event,
                    event.node,
                    event.time,
                    event.what.narrate().unwrap_or_default(),
                );
                return Err(blame(PROMISE, story, history, read, did, &[id]).telling([stop]));
            }
        }
    }
    Ok(())
}

/// The first time at which an order, a restart or another primary may have undone a stop.
fn undone(story: &Story, cluster: &[NodeId], stopped: Duration, resumption: &Order) -> Duration {
    let epochs = |node: &NodeId| story.standings(*node).take_while(|(at, _)| *at <= stopped).last();
    let primaries = cluster.iter().filter(|node| story.was_primary(**node, stopped));
    let standings = Vec::from_iter(cluster.iter().filter_map(epochs).map(|(_, it)| it.epoch));
    if primaries.count() > 1 || standings.windows(2).any(|pair| pair[0] != pair[1]) {
        return stopped;
    }
    let events = story.events.iter().filter(|event| cluster.contains(&event.node));
    let undoings = events.filter_map(|event| match &event.what {
        EventKind::Call(call) if call.orders.contains(resumption) => {
            let may_be_late = matches!(call.answer, Answer::Silence(_));
            (may_be_late || event.time >= stopped).then_some(call.started)
        }
        EventKind::Down | EventKind::Standing(_) => {
            (event.time >= stopped).then_some(event.time.saturating_sub(story.slack))
        }
        _ => None,
    });
    undoings.min().unwrap_or(Duration::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::NodeConfig;
    use crate::story::Call;
    use crate::workloads::ledger::WriteOutcome;

    #[test]
    fn a_stopped_replicant_gets_a_later_write_only_after_a_start() {
        let may_show = |written, started| {
            let call = |second, sql: &str| {
                let call =
                    Call::new(None, Duration::from_secs(second), sql.to_owned(), Answer::Done);
                (second, 1, EventKind::Call(call))
            };
            let mut story = Story::made_of([
                call(2, "CALL stop_replication()"),
                call(started, "CALL start_replication()"),
            ]);
            story.clients_stopped = Duration::MAX;
            let history = LedgerHistory::default()
                .write(0, written, WriteOutcome::Acknowledged)
                .read(1, 5, &[0]);
            let topology = Topology { nodes: vec![NodeConfig::default(); 3] };
            check(&story, &topology, &history).is_ok()
        };
        assert!(may_show(1, 9) && may_show(3, 4) && !may_show(3, 9));
    }
}
