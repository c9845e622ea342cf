//! The rules for a node's role and epoch over time.

use std::time::Duration;

use crate::story::{Check, EventKind, Harm, NodeId, Role, Standing, Story, Violation};
use crate::ways::standby::orders::{Claim, Orders, Origin};

const FORWARD: &str = "epochs never go back on a node, and a lost role needs a new epoch";
const APPOINTED: &str = "only an order or an election makes a primary";
const WARRANTED: &str = "only two claims to one epoch, or a lost disk, break the config";

pub(super) fn check(story: &Story, orders: &Orders) -> Check {
    for node in story.nodes() {
        let mut previous: Option<Standing> = None;
        for event in story.of(node) {
            let standing = match event.what {
                EventKind::Standing(standing) => standing,
                EventKind::DiskHarmed(Harm::Wiped | Harm::Restored) => {
                    previous = None;
                    continue;
                }
                _ => continue,
            };
            let before = previous.replace(standing);
            if let Some(promise) = broken(story, orders, node, event.time, before, standing) {
                let in_words = |it: Standing| format!("{} at epoch {}", it.role, it.epoch);
                let from = before.map_or("nothing".to_owned(), in_words);
                let evidence =
                    format!("{} went from {from} to {}", story.name(node), in_words(standing));
                // Only a broken config depends on what other nodes did.
                let own = (promise != WARRANTED).then_some(node);
                return Err(Violation::new(promise, evidence, event.time).about(own));
            }
        }
    }
    Ok(())
}

fn broken(
    story: &Story,
    orders: &Orders,
    node: NodeId,
    time: Duration,
    before: Option<Standing>,
    now: Standing,
) -> Option<&'static str> {
    // The first primary of a cluster with automatic failover waits for the others as a standby.
    let is_founder = || story.is_founding(node, time);
    let regained = |before: Standing| {
        before.role != Role::Primary && now.role == Role::Primary && !is_founder()
    };
    if before.is_some_and(|before| {
        now.epoch < before.epoch || now.epoch == before.epoch && regained(before)
    }) {
        return Some(FORWARD);
    }
    let made = |claim: &&Claim| claim.began() <= time;
    let claims: Vec<&Claim> = orders.claims.iter().filter(made).collect();
    match now.role {
        Role::Primary => {
            let appointed =
                claims.iter().any(|claim| claim.node == node && claim.epoch == now.epoch);
            (!appointed).then_some(APPOINTED)
        }
        Role::Broken => {
            // Two bootstrap primaries have unrelated histories, whatever their epochs.
            let rivals = |one: &Claim, other: &Claim| {
                one.node != other.node
                    && ([one.epoch, other.epoch] == [now.epoch; 2]
                        || [one, other].iter().all(|it| matches!(it.origin, Origin::Bootstrap)))
            };
            let contested = claims.iter().any(|one| claims.iter().any(|other| rivals(one, other)));
            // Voters are known by their ids, so a wiped one misleads nobody.
            let lost_disk = match story.was_automatic(&(Duration::ZERO..=time)) {
                true => story.may_have_two_majorities(time),
                false => story.nodes().any(|any| story.lost_disk(any, ..=time)),
            };
            (!contested && !lost_disk).then_some(WARRANTED)
        }
        Role::Standby => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, becomes, call, cluster};
    use super::*;
    use crate::story::Answer;

    fn verdict(events: &[Happening]) -> Option<&'static str> {
        let (story, orders) = cluster("async", events);
        check(&story, &orders).err().map(|violation| violation.promise)
    }

    #[test]
    fn an_epoch_goes_back_only_with_the_disk() {
        let up = becomes(1, 1, "standby 5");
        let down = becomes(3, 1, "standby 1");
        assert_eq!(verdict(&[up.clone(), down.clone()]), Some(FORWARD));
        assert_eq!(verdict(&[up, (2, 1, EventKind::DiskHarmed(Harm::Restored)), down]), None);
        assert_eq!(
            verdict(&[becomes(1, 0, "standby 1"), becomes(2, 0, "primary 1")]),
            Some(FORWARD)
        );
    }

    #[test]
    fn a_primary_needs_an_order_and_broken_config_needs_two() {
        let order = |node| {
            call(1, node, "CALL dolt_assume_cluster_role('primary', '2')", Answer::Done, true)
        };
        let promoted = becomes(2, 1, "primary 2");
        let broke = becomes(3, 1, "detected_broken_config 2");
        assert_eq!(verdict(&[order(2), promoted.clone()]), Some(APPOINTED));
        assert_eq!(verdict(&[order(1), promoted.clone(), broke.clone()]), Some(WARRANTED));
        assert_eq!(verdict(&[order(1), order(2), promoted, broke]), None);
    }
}
