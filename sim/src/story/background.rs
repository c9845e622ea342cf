//! Chooses the few events of a run that a violation's story tells beside its own entries.

use std::collections::BTreeSet;
use std::time::Duration;

use understudy::marks::Mark;

use super::{Event, EventKind, Fault, Hit, Interval, NodeId, Order, Role, Story};

/// How many events are told from just before the story's period, and from just before the violation.
const NEAREST: usize = 4;
/// How many turning points are told from before the period, however long ago they were.
const TURNING_POINTS_BEFORE: usize = 3;
const WITHIN_THE_PERIOD: usize = 14;

pub(super) struct Happening {
    pub time: Duration,
    pub node: NodeId,
    pub text: String,
    weight: Weight,
}

/// How likely an event is to bear on a failure. The likeliest come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    /// The event may change which writes survive.
    TurningPoint,
    Disturbance,
    Routine,
}

/// The events of `nodes`, or of all nodes if there are none, that a story over `period` tells. `broken` is
/// the time of its violation.
pub(super) fn around(
    story: &Story,
    nodes: &[NodeId],
    period: &Interval,
    broken: Duration,
) -> Vec<Happening> {
    let concerns =
        |node, time| time <= *period.end() && (nodes.is_empty() || nodes.contains(&node));
    let events = story.events.iter().filter(|it| concerns(it.node, it.time));
    let hits = story.hits().filter(|it| concerns(it.node, it.time));
    let mut all =
        Vec::from_iter(events.filter_map(|it| of_event(story, it)).chain(hits.filter_map(of_hit)));
    all.sort_by_key(|it| it.time);
    all.dedup_by(|later, earlier| (later.node, &later.text) == (earlier.node, &earlier.text));

    let until = |time| all.partition_point(|it| it.time <= time);
    let start = until(*period.start());
    let mut within = Vec::from_iter(start..all.len());
    within.sort_by_key(|place| all[*place].weight);
    let turning_points =
        (0..start).rev().filter(|place| all[*place].weight == Weight::TurningPoint);
    let mut chosen = BTreeSet::from_iter(turning_points.take(TURNING_POINTS_BEFORE));
    chosen.extend(within.into_iter().take(WITHIN_THE_PERIOD));
    for end in [start, until(broken)] {
        chosen.extend(end.saturating_sub(1)..end);
        let earlier = (0..end).rev().filter(|place| all[*place].weight != Weight::Routine);
        chosen.extend(earlier.take(NEAREST));
    }
    all.into_iter()
        .enumerate()
        .filter_map(|(place, it)| chosen.contains(&place).then_some(it))
        .collect()
}

fn of_event(story: &Story, event: &Event) -> Option<Happening> {
    let &Event { time, node, ref what } = event;
    let mut text = what.narrate()?;
    let earlier = || story.of(node).take_while(|it| !std::ptr::eq(*it, event));
    let last_standing = || story.standings(node).take_while(|(at, _)| *at < time).last();
    let weight = match what {
        // A member of a cluster announces its role as it starts, and one line is enough.
        EventKind::Started if story.standings(node).next().is_some() => return None,
        EventKind::Started if !earlier().any(|it| matches!(it.what, EventKind::Down)) => {
            return None;
        }
        EventKind::Standing(standing) => match last_standing() {
            Some((_, last)) if last == *standing => {
                text = format!("is up again, and {text}");
                Weight::Routine
            }
            _ if standing.role != Role::Standby => Weight::TurningPoint,
            Some(_) => Weight::Disturbance,
            None => Weight::Routine,
        },
        EventKind::Fault { kind: Fault::Clock, .. } => Weight::TurningPoint,
        EventKind::Fault { .. } if story.harms(node).any(|(at, _)| at == time) => {
            Weight::TurningPoint
        }
        EventKind::Mended { step } => {
            let fault = earlier().find_map(|it| match &it.what {
                EventKind::Fault { step: own, text, .. } if own == step => text.split(' ').next(),
                _ => None,
            });
            text = fault.map_or(text, |fault| format!("the {fault} of step {} ends", step + 1));
            Weight::Routine
        }
        EventKind::Call(call) => match call.orders.first() {
            Some(Order::Promote { .. } | Order::DrainMeshNode | Order::RemoveMeshNode(_)) => {
                Weight::TurningPoint
            }
            Some(_) => Weight::Disturbance,
            None => Weight::Routine,
        },
        EventKind::Started | EventKind::Alone(false) | EventKind::Voters(_) => Weight::Routine,
        _ => Weight::Disturbance,
    };
    Some(Happening { time, node, text, weight })
}

/// Describes a mark at which a node's contents change other than by its log.
fn of_hit(&Hit { time, node, mark }: &Hit) -> Option<Happening> {
    let (text, weight) = match mark {
        Mark::HistorySetAside => ("sets its history aside", Weight::TurningPoint),
        Mark::TailSetAside => ("sets the tail of its log aside", Weight::TurningPoint),
        Mark::CopySetAside => ("sets its copy of a database aside", Weight::TurningPoint),
        Mark::PointsExpired => ("removes points that have expired", Weight::Disturbance),
        Mark::SnapshotInstalled => ("installs a snapshot", Weight::Disturbance),
        Mark::FullSyncMerged => ("merges a full sync from a peer", Weight::Disturbance),
        _ => return None,
    };
    Some(Happening { time, node, text: text.to_owned(), weight })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promotion_is_told_however_many_other_events_surround_it() {
        let event = |second: u64| match second {
            4 | 80 => {
                (second, 0, EventKind::Standing(format!("primary {second}").parse().unwrap()))
            }
            _ => (second, second as usize % 2, EventKind::Repair(second.to_string())),
        };
        let story = Story::made_of((0..100).map(event));
        let second = Duration::from_secs;
        let told = around(&story, &[NodeId(0)], &(second(21)..=second(91)), second(91));
        let times = Vec::from_iter(told.iter().map(|it| it.time.as_secs()));
        let expected = [4].into_iter().chain((14..=46).step_by(2)).chain([80, 84, 86, 88, 90]);
        assert_eq!(times, Vec::from_iter(expected));
    }
}
