//! A point that its policy keeps does not expire.
//!
//! `docs/mesh.md` says that a point expires only once the clocks of a majority of the members say so, and
//! that a later change of the policy cancels an expiry. So a loss is excused only if a majority of the
//! clocks are ahead, or if the one disk that was sure to have the point is lost.

use std::collections::BTreeSet;

use crate::scenario::{Action, Scenario};
use crate::story::{Check, EntryKind, Order, Story, Violation, seconds};
use crate::workloads::series::contents::SeriesContents;
use crate::workloads::series::history::{FinalRead, KeptPoint, SeriesHistory};

const PROMISE: &str = "no single node's clock or memory expires a point";

pub(in crate::workloads::series) fn check(
    scenario: &Scenario,
    story: &Story,
    history: &SeriesHistory,
    contents: &SeriesContents,
) -> Check {
    if clocks_ahead(scenario) > fewest_members(scenario) / 2 {
        return Ok(());
    }
    let is_lost = |point: &&KeptPoint| {
        !contents.kept.contains(&point.number) && !story.lost_disk(point.node, point.started..)
    };
    let Some(KeptPoint { number, node, started, told }) = history.kept.iter().find(is_lost) else {
        return Ok(());
    };
    let evidence = format!(
        "the point of policy p{number}, which {} took after {}, is gone",
        story.name(*node),
        seconds(*started)
    );
    let lack = |read: &FinalRead| {
        let text = format!("the final read lacks the point of policy p{number}");
        story.entry(EntryKind::Missing, read.node, read.time, text)
    };
    let violation = Violation::new(PROMISE, evidence, *started).telling(told.iter().cloned());
    Err(violation.telling(history.final_reads.first().map(lack)))
}

fn clocks_ahead(scenario: &Scenario) -> usize {
    let steps = scenario.timeline.iter().filter(|step| {
        matches!(step.action, Action::Clock { forward, rate, .. } if forward.is_some() || rate > Some(1.0))
    });
    steps.flat_map(|step| &step.on).collect::<BTreeSet<_>>().len()
}

/// The smallest size that any node may believe the mesh to have: the members in its config, less those that
/// were removed.
fn fewest_members(scenario: &Scenario) -> usize {
    let topology = scenario.topology();
    let configured = topology.mesh().into_iter().map(|node| topology[node].mesh_hosts().len());
    let removed = scenario.orders().filter_map(|order| match order {
        Order::RemoveMeshNode(id) => Some(id),
        _ => None,
    });
    configured.min().unwrap_or(1).saturating_sub(BTreeSet::from_iter(removed).len())
}
