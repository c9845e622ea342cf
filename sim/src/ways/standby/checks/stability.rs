//! When "a member returns, flaps, or is cut off in one direction, the primary stays". So a primary that has
//! worked with a majority for a while is replaced only on an operator's order.

use std::time::Duration;

use crate::story::{Answer, Check, EventKind, NodeId, Order, Role, Story, Violation};
use crate::ways::standby::orders::Orders;

const PROMISE: &str = "a primary that works with a majority is deposed by nobody";

/// How long packets and jobs that a fault has held up go on arriving.
const AFTERMATH: Duration = Duration::from_secs(2);

pub(super) fn check(story: &Story, orders: &Orders) -> Check {
    for event in &story.events {
        let deposes = |primary: &NodeId| match event.what {
            EventKind::Elected { .. } => *primary != event.node,
            EventKind::Standing(standing) => {
                *primary == event.node && standing.role != Role::Primary
            }
            _ => false,
        };
        let mut deposed = story.nodes().filter(deposes);
        if let Some(primary) =
            deposed.find(|primary| was_secure(story, orders, *primary, event.time))
        {
            let evidence = format!(
                "{} {}, though {} and a majority of the voters were well",
                story.name(event.node),
                event.what.narrate().unwrap_or_default(),
                story.name(primary)
            );
            return Err(Violation::new(PROMISE, evidence, event.time));
        }
    }
    Ok(())
}

/// Whether the node has led an undisturbed majority for so long before `time` that every member of that
/// majority must have found it, and every election must have ended.
fn was_secure(story: &Story, orders: &Orders, primary: NodeId, time: Duration) -> bool {
    let config_of = |node| orders.topology.config_at(story, node, time);
    let config = config_of(primary);
    let length = 2 * config.cluster.failover.timeout() + config.peer_timeout() + AFTERMATH;
    let during = time.saturating_sub(length)..=time;
    if !story.was_automatic(&during) {
        return false;
    }
    let mut changes =
        story.standings(primary).filter(|(at, _)| (*during.start()..time).contains(at));
    let has_led = story.was_primary(primary, *during.start())
        && changes.all(|(_, it)| it.role == Role::Primary);
    let is_well = |node: &NodeId| {
        !story.was_disturbed(*node, &during)
            && !story.has_wrong_clock(*node, time)
            && (*node == primary
                || config_of(*node).lists(&config.host) && config.lists(story.name(*node)))
    };
    let well = Vec::from_iter(story.nodes().filter(is_well));
    let was_ordered = story.orders().any(|(end, call, order)| {
        matches!(order, Order::Promote { .. } | Order::Demote { .. })
            && call.started <= time
            && (end.time >= *during.start() || matches!(call.answer, Answer::Silence(_)))
    });
    has_led
        && well.contains(&primary)
        && [*during.start(), time].iter().all(|at| story.is_majority(&well, *at))
        && !was_ordered
        && !story.may_have_two_majorities(time)
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, automatic, becomes, call, wins};
    use super::*;

    #[test]
    fn a_primary_goes_only_with_its_majority_or_on_an_order() {
        for end in [wins(20, 1, 2), vec![becomes(20, 0, "standby 1")]] {
            let may_go = |earlier: &[Happening]| {
                let (story, orders) = automatic(&[earlier, &end].concat());
                check(&story, &orders).is_ok()
            };
            let down = |node| (19, node, EventKind::Down);
            assert!(!may_go(&[]) && !may_go(&[down(2)]));
            assert!(may_go(&[down(0)]) && may_go(&[down(1), down(2)]));
            assert!(may_go(&[call(19, 1, "CALL assume_role('primary', 2)", Answer::Done, true)]));
        }
    }
}
