//! A demotion "waits until every standby is connected and has everything", or until as many are as its call
//! names. A standby that has been down since before an acknowledged write cannot be among them.

use understudy::marks::Mark;

use crate::story::{Answer, Check, EventKind, NodeId, Order, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::LedgerHistory;

const PROMISE: &str = "a demotion succeeds only once the standbys have everything";

pub(super) fn check(story: &Story, orders: &Orders, history: &LedgerHistory) -> Check {
    for (event, call, order) in story.orders() {
        let (&Order::Demote { standbys, .. }, primary) = (order, event.node) else { continue };
        let reign = story.standings(primary).take_while(|(at, _)| *at < call.started).last();
        let Some((crowned, reign)) = reign else { continue };
        // A primary that is deposed while the call is on its way has nothing to hand over.
        let has_rival = orders.claims.iter().any(|claim| {
            claim.node != primary && claim.epoch >= reign.epoch && claim.began() <= event.time
        });
        let has_resigned = orders.topology[primary].may_vote()
            && story.may_have_hit(
                primary,
                &[Mark::PrimaryResigned, Mark::PrimaryHandedOver],
                call.started..=event.time,
            );
        if call.answer != Answer::Done
            || has_rival
            || has_resigned
            || !story.was_primary(primary, call.started)
        {
            continue;
        }
        // The first write that a standby has missed by being down.
        let missed_by = |node: NodeId| {
            let mut lives = story.of(node).filter(|it| it.time <= event.time + story.slack);
            let last =
                lives.rfind(|it| matches!(it.what, EventKind::Down | EventKind::Standing(_)));
            last.filter(|it| matches!(it.what, EventKind::Down)).and_then(|death| {
                history.acknowledged().find(|(_, write)| {
                    write.node == primary
                        && write.started > death.time.max(crowned)
                        && write.ended < call.started
                })
            })
        };
        let config = orders.topology.config_at(story, primary, call.started);
        let listed = Vec::from_iter(story.nodes().filter(|node| config.lists(story.name(*node))));
        let all = listed.len();
        let missed = Vec::from_iter(listed.into_iter().filter_map(missed_by));
        let behind = missed.len();
        let lost_disk = story.nodes().any(|node| story.lost_disk(node, ..=event.time));
        if behind + standbys.unwrap_or(all) > all && !lost_disk {
            let name = story.name(primary);
            let evidence =
                format!("`{}` on {name} left {behind} of {all} standbys behind", call.request);
            let told =
                missed.iter().take(1).flat_map(|(id, _)| history.tell_write(story, *id, None));
            return Err(Violation::new(PROMISE, evidence, event.time).telling(told));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{call, cluster};
    use super::*;
    use crate::workloads::ledger::WriteOutcome;

    #[test]
    fn a_dead_standby_may_be_left_behind_only_if_the_call_says_so() {
        let may_succeed = |sql, death| {
            let (story, orders) =
                cluster("", &[(death, 2, EventKind::Down), call(5, 0, sql, Answer::Done, false)]);
            check(
                &story,
                &orders,
                &LedgerHistory::default().write(0, 2, WriteOutcome::Acknowledged),
            )
            .is_ok()
        };
        assert!(!may_succeed("CALL assume_role('standby', 2)", 1));
        assert!(may_succeed("CALL assume_role('standby', 2)", 3));
        assert!(may_succeed("CALL transition_to_standby(2, 1)", 1));
    }
}
