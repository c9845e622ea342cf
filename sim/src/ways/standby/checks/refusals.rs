//! With no quorum connected, a write is refused before it is logged.

use std::collections::BTreeMap;
use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Check, EventKind, NodeId, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::{LedgerHistory, WriteId, WriteOutcome};

const PROMISE: &str = "a write that finds no quorum is refused, and not left in doubt";

/// How long a primary may take to notice that a standby is dead. It is longer than any `peer_timeout_ms`
/// that `explore` draws.
const NOTICED_WITHIN: Duration = Duration::from_secs(10);

pub(super) fn check(story: &Story, orders: &Orders, history: &LedgerHistory) -> Check {
    let writes = history.writes.iter().enumerate().rev();
    let in_doubt = writes.filter(|(_, write)| write.outcome == WriteOutcome::Unknown);
    let in_doubt = BTreeMap::from_iter(
        in_doubt.map(|(index, it)| ((it.node, it.ended), (WriteId(index), it))),
    );
    let timeouts = story.complaints.iter().filter(|it| it.says(Notice::QuorumTimedOut));
    for complaint in timeouts {
        let Some(&(id, write)) = in_doubt.get(&(complaint.node, complaint.ended)) else { continue };
        let since = write.started.saturating_sub(NOTICED_WITHIN);
        let is_long_dead = |node: &NodeId| {
            let mut lives = story.of(*node).filter(|event| event.time <= write.ended + story.slack);
            let last =
                lives.rfind(|it| matches!(it.what, EventKind::Down | EventKind::Standing(_)));
            last.is_some_and(|event| matches!(event.what, EventKind::Down) && event.time < since)
        };
        let alive = story.nodes().filter(|node| !is_long_dead(node)).count().saturating_sub(1);
        // A fault on the primary itself, such as a pause or a slow clock, may have kept it from noticing the dead standbys.
        let was_upset = story.of(write.node).any(|event| {
            matches!(event.what, EventKind::Fault { .. } | EventKind::Mended { .. })
                && event.time >= since
        }) || story.has_wrong_clock(write.node, write.ended);
        if alive < orders.promised_copies(story, write) && !was_upset {
            let evidence = format!(
                "{} logged {id} while only {alive} of its standbys had been running",
                story.name(write.node)
            );
            return Err(Violation::new(PROMISE, evidence, write.ended)
                .telling(history.tell_write(story, id, None)));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::fixture::cluster;
    use super::*;
    use crate::story::{Access, Complaint, Trouble};

    #[test]
    fn a_primary_has_a_while_to_notice_its_dead_standbys() {
        let may_time_out = |second, dead: &[usize]| {
            let deaths: Vec<_> = dead.iter().map(|&node| (1, node, EventKind::Down)).collect();
            let (mut story, orders) = cluster("", &deaths);
            let history = LedgerHistory::default().write(0, second, WriteOutcome::Unknown);
            let complaint = Complaint {
                node: NodeId(0),
                started: history.writes[0].started,
                ended: history.writes[0].ended,
                client: String::new(),
                request: String::new(),
                access: Access::Write(0),
                trouble: Trouble::Error(Notice::QuorumTimedOut.to_string().into()),
            };
            story.complaints = vec![complaint].into();
            check(&story, &orders, &history).is_ok()
        };
        assert!(may_time_out(2, &[1, 2]) && may_time_out(20, &[1]));
        assert!(!may_time_out(20, &[1, 2]));
    }
}
