//! Checks that a primary goes on alone only when `docs/hot-standby.md` says that it may. The other checkers
//! excuse the loss of what it acknowledges meanwhile, so without this check they could excuse any loss.

use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Answer, Check, EventKind, Harm, NodeId, Order, Story, Violation};
use crate::ways::standby::orders::{Orders, Origin};

const PROMISE: &str = "a primary goes on alone only when it is told to, is new, or was forced";

pub(super) fn check(story: &Story, orders: &Orders) -> Check {
    for node in story.nodes() {
        // When the node last stopped going on alone. Earlier reasons are used up by then, unless the node
        // later loses the disk that recorded it.
        let mut resumed = None;
        let mut epoch = 0;
        for event in story.of(node) {
            match event.what {
                EventKind::Standing(standing) => epoch = standing.epoch,
                EventKind::Alone(false) => resumed = Some(event.time),
                EventKind::DiskHarmed(Harm::Wiped | Harm::Restored | Harm::FlippedTail) => {
                    resumed = None
                }
                EventKind::Alone(true) if !has_reason(story, orders, node, resumed, event.time) => {
                    let evidence = format!("{} went on alone in epoch {epoch}", story.name(node));
                    return Err(Violation::new(PROMISE, evidence, event.time).about([node]));
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn has_reason(
    story: &Story,
    orders: &Orders,
    node: NodeId,
    resumed: Option<Duration>,
    now: Duration,
) -> bool {
    let is_fresh = |started, ended, answer: &Answer| {
        let may_be_late = matches!(answer, Answer::Silence(_));
        started <= now && (may_be_late || resumed.is_none_or(|time| time <= ended + story.slack))
    };
    let was_told = story.orders().any(|(event, call, order)| {
        event.node == node
            && *order == Order::GoOnAlone
            && !call.answer.says(Notice::NeedsMajority)
            && is_fresh(call.started, event.time, &call.answer)
    });
    let mut own_claims = orders.claims.iter().filter(|claim| claim.node == node);
    let has_nobody = own_claims.any(|claim| match &claim.origin {
        Origin::Bootstrap => resumed.is_none(),
        Origin::Promotion(call) => {
            is_fresh(call.started, claim.ended, &call.answer) && !claim.is_planned()
        }
        Origin::Election { .. } => false,
    });
    !story.was_automatic(&(now..=now)) && (was_told || has_nobody && orders.may_name_no_mode)
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, call, cluster};
    use super::*;

    fn is_allowed(mode: &str, events: &[Happening]) -> bool {
        let (story, orders) = cluster(mode, events);
        check(&story, &orders).is_ok()
    }

    #[test]
    fn each_reason_counts_once_and_a_named_quorum_has_only_one() {
        let alone = |second, node, is_alone| (second, node, EventKind::Alone(is_alone));
        let order = |second, node, sql, calm| call(second, node, sql, Answer::Done, calm);
        assert!(is_allowed("", &[alone(0, 0, true)]));
        assert!(!is_allowed("sync_quorum", &[alone(0, 0, true)]));
        assert!(!is_allowed("", &[alone(0, 0, true), alone(1, 0, false), alone(5, 0, true)]));

        let told = [order(2, 0, "CALL go_on_alone()", false), alone(2, 0, true)];
        assert!(is_allowed("sync_quorum", &told));
        let again = [&told[..], &[alone(3, 0, false), alone(5, 0, true)]].concat();
        assert!(!is_allowed("sync_quorum", &again));

        let demotion = order(1, 0, "CALL assume_role('standby', 2)", true);
        let promotion = |calm| order(2, 1, "CALL assume_role('primary', 2)", calm);
        assert!(is_allowed("", &[promotion(false), alone(2, 1, true)]));
        assert!(!is_allowed("", &[demotion, promotion(true), alone(2, 1, true)]));
    }
}
