//! While there is no fault and its log is below the cap, no node deletes a record that a replicant below it
//! lacks. A node learns of such replicants through keepalives, so a replicant counts only once it has kept
//! its parent for a while.

use crate::story::{Check, EventKind, NodeId, Story, Violation};
use crate::ways::tree::plan::Plan;
use crate::ways::tree::sample::SampleRound;

const PROMISE: &str = "a node keeps the log that the replicants below it need";
const KEEPALIVES_TO_SETTLE: u32 = 3;

pub(super) fn check(plan: &Plan, story: &Story, rounds: &[SampleRound]) -> Check {
    let keepalive = plan.nodes.iter().map(|part| part.keepalive).max().unwrap_or_default();
    for (index, pair) in rounds.windows(2).enumerate() {
        let Some(since) = pair[0].time.checked_sub(KEEPALIVES_TO_SETTLE * keepalive) else {
            continue;
        };
        let window =
            &rounds[rounds.partition_point(|it| it.time <= since).saturating_sub(1)..index + 2];
        let mut events =
            story.events.iter().filter(|it| (window[0].time..=pair[1].time).contains(&it.time));
        let is_upset =
            |what: &EventKind| matches!(what, EventKind::Fault { .. } | EventKind::Standing(_));
        if !window.iter().all(|round| round.is_calm) || events.any(|event| is_upset(&event.what)) {
            continue;
        }
        for node in story.nodes().filter(|node| !plan.nodes[node.0].has_low_cap) {
            let (Some(before), Some(after)) = (&pair[0].samples[node.0], &pair[1].samples[node.0])
            else {
                continue;
            };
            // Installing a snapshot also moves the first position. The new log starts beyond the end of the
            // old one, or belongs to another history.
            let was_seeded = after.first_position > before.position
                || window
                    .iter()
                    .flat_map(|it| &it.samples[node.0])
                    .any(|it| it.parent != after.parent);
            if after.first_position <= before.first_position
                || (was_seeded && !plan.sources.contains(&node))
            {
                continue;
            }
            for below in plan.replicants().filter(|below| is_below(plan, window, *below, node)) {
                let position =
                    pair[1].samples[below.0].as_ref().map_or(0, |sample| sample.position);
                if (before.first_position..after.first_position).contains(&(position + 1)) {
                    let name = story.name(node);
                    let told = pair
                        .iter()
                        .flat_map(|round| [node, below].map(|it| round.tell(story, it)))
                        .flatten();
                    let lagging = story.name(below);
                    let first = after.first_position;
                    let evidence =
                        format!("{name}'s log starts at {first}, but {lagging} is at {position}");
                    return Err(Violation::new(PROMISE, evidence, pair[1].time)
                        .about([node, below])
                        .telling(told));
                }
            }
        }
    }
    Ok(())
}

/// Whether `above` must have known of `below` all through the window.
fn is_below(plan: &Plan, window: &[SampleRound], below: NodeId, above: NodeId) -> bool {
    let steady_parent = |node: &NodeId| {
        let parent_in = |round: &SampleRound| round.samples[node.0].as_ref()?.parent;
        parent_in(&window[0])
            .filter(|parent| window.iter().all(|it| parent_in(it) == Some(*parent)))
    };
    let positions: Option<Vec<_>> =
        window.iter().map(|round| Some(round.samples[below.0].as_ref()?.position)).collect();
    let metadb = plan.metadb_of(below);
    let shares_metadb = !metadb.is_empty() && metadb == plan.metadb_of(above);
    let ancestors = std::iter::successors(steady_parent(&below), steady_parent);
    let depth = if shares_metadb { plan.nodes.len() } else { 1 };
    positions.is_some_and(|positions| positions.is_sorted())
        && (ancestors.take(depth).any(|ancestor| ancestor == above)
            || (shares_metadb && plan.sources.contains(&above)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ways::tree::checks::rounds;

    #[test]
    fn a_source_may_trim_only_what_its_slowest_descendant_has() {
        let verdict = |first, fault: Option<EventKind>| {
            let round = |first| [(None, 90, first), (Some(0), 90, 1), (Some(1), 40, 1)];
            let story = Story::made_of(fault.map(|fault| (3, 2, fault)));
            check(&Plan::sketch(), &story, &rounds(&[1, 1, 1, 1, 1, first].map(round)))
        };
        assert!(verdict(41, None).is_ok());
        assert!(verdict(42, None).is_err());
        assert!(
            verdict(
                42,
                Some(EventKind::Fault {
                    step: 0,
                    kind: crate::story::Fault::Instant,
                    text: String::new()
                })
            )
            .is_ok()
        );
    }
}
