//! Who may win an election, and when.

use std::time::Duration;

use crate::story::{Check, EventKind, NodeId, Story, Violation};
use crate::ways::standby::orders::Orders;

const ONE_WINNER: &str = "no two nodes are elected for one epoch";
const ELIGIBLE: &str = "only a voter with a priority above 0 is elected";
const ASKED_FOR: &str = "nobody is elected under manual failover";

pub(super) fn check(story: &Story, orders: &Orders) -> Check {
    for (place, (time, node, epoch)) in story.elections().enumerate() {
        let fail = |promise, flaw: &str| {
            let evidence = format!("{} was elected for epoch {epoch}, {flaw}", story.name(node));
            Err(Violation::new(promise, evidence, time))
        };
        if orders.topology.config_at(story, node, time).cluster.failover.priority == 0 {
            return fail(ELIGIBLE, "with priority 0");
        }
        // This is early enough to leave out the voters that the winner announces.
        let before = time.saturating_sub(story.slack + Duration::from_nanos(1));
        if story.may_have_two_majorities(before) {
            continue;
        }
        let is_founding = story.is_founding(node, time);
        let mut earlier = story.elections().take(place);
        if was_off(story, orders, before) {
            return fail(ASKED_FOR, "while the mode was off");
        } else if is_founding && has_history(story, before) {
            return fail(ELIGIBLE, "though it was no voter");
        } else if let Some((_, rival, _)) =
            earlier.find(|it| it.2 == epoch && it.1 != node && !is_founding)
        {
            return fail(ONE_WINNER, &format!("as was {}", story.name(rival)));
        }
    }
    Ok(())
}

/// Whether no member can take the mode to be on. A member may if it lacks the record that turned the mode
/// off. Of a majority, only one that has lost its disk can lack it.
fn was_off(story: &Story, orders: &Orders, time: Duration) -> bool {
    let lists = story.voter_lists(&(time..=time));
    let may_be_uninformed = |node: NodeId| {
        story.lost_disk(node, ..=time) || story.was_alone(node, Duration::ZERO, time)
    };
    !lists.is_empty()
        && lists.iter().all(|voters| voters.is_empty())
        && !story.nodes().any(may_be_uninformed)
        && !orders.may_promise_no_copies(time)
}

/// Whether some voter certainly holds an acknowledged write, so that the cluster cannot be taken for new.
fn has_history(story: &Story, time: Duration) -> bool {
    let mut earlier = story.events.iter().take_while(|event| event.time <= time);
    earlier.any(|event| matches!(event.what, EventKind::VotersHeld))
        && story.was_automatic(&(time..=time))
        && story.is_majority(&Vec::from_iter(story.nodes()), time)
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, automatic, cluster, wins};
    use super::*;
    use crate::story::Harm;

    fn verdict(events: &[Happening]) -> Option<&'static str> {
        let (story, orders) = automatic(events);
        check(&story, &orders).err().map(|violation| violation.promise)
    }

    #[test]
    fn an_epoch_has_one_winner_which_may_lead_and_is_a_voter() {
        assert_eq!(verdict(&wins(5, 1, 2)), None);
        assert_eq!(verdict(&wins(5, 1, 1)), Some(ONE_WINNER));
        assert_eq!(verdict(&wins(5, 2, 2)), Some(ELIGIBLE));
        let wiped = vec![(3, 1, EventKind::DiskHarmed(Harm::Wiped))];
        assert_eq!(verdict(&[wiped, wins(5, 1, 2)].concat()), Some(ELIGIBLE));
    }

    #[test]
    fn a_manual_cluster_elects_nobody() {
        let (story, orders) = cluster("", &wins(5, 1, 2));
        assert_eq!(check(&story, &orders).unwrap_err().promise, ASKED_FOR);
    }
}
