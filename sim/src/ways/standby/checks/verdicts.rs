//! "A loss is ruled out when every server answers." The `survival` checker excuses a loss after a warning,
//! so without this check a promotion that always warned would pass.

use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Check, Fault, Order, Role, Story, Violation};

const PROMISE: &str = "a promotion that reaches every server is not refused, and gives no warning";

pub(super) fn check(story: &Story) -> Check {
    for (event, call, order) in story.orders() {
        let so_far = Duration::ZERO..=event.time;
        // Where a disk was lost or the config is broken, the operator has to choose a history.
        let has_a_say = |node| {
            let mut roles = story.standings(node).take_while(|(at, _)| *at <= event.time);
            // A reconfigured node may no longer list the promoted node as a peer, and then does not answer
            // it.
            let mut faults = story.faults(node, &so_far);
            call.in_reach.contains(&node)
                && !faults.any(|fault| fault == Fault::Reconfigured)
                && !story.lost_disk(node, ..=event.time)
                && !roles.any(|(_, standing)| standing.role == Role::Broken)
        };
        // If no server has led yet, they are all new, and cannot tell that from having been wiped.
        let has_led = |node| {
            story.standings(node).any(|(at, it)| at <= call.started && it.role == Role::Primary)
        };
        if matches!(order, Order::Promote { .. })
            && story.nodes().any(has_led)
            && call.answer.says(Notice::MayLose)
            && story.nodes().all(has_a_say)
        {
            let name = story.name(event.node);
            let evidence = format!("`{}` on {name}: {}", call.request, call.answer);
            return Err(Violation::new(PROMISE, evidence, event.time));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{call, cluster};
    use super::*;
    use crate::story::{Answer, EventKind, NodeId};

    #[test]
    fn a_doubt_needs_a_server_out_of_reach() {
        let may_warn = |reached: usize| {
            let warning = Answer::Warning(Notice::MayLose.to_string().into());
            let mut promotion = call(1, 1, "CALL assume_role('primary', 2)", warning, false);
            let EventKind::Call(call) = &mut promotion.2 else { unreachable!() };
            call.in_reach = (0..reached).map(NodeId).collect();
            check(&cluster("async", &[promotion]).0).is_ok()
        };
        assert!(may_warn(2) && !may_warn(3));
    }
}
