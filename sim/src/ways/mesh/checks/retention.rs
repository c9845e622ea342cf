//! A point that its policy keeps does not expire.
//!
//! The manual says that points expire by the time that a majority of the members have reached, and
//! that a change of policy voids the expiries of nodes that had missed it. So only a majority of
//! clocks that are ahead excuses a loss, or the loss of the one disk that was sure to have the point.

use std::collections::BTreeSet;

use toml::Value;

use crate::scenario::{Action, Scenario, setting};
use crate::story::{Check, Story, Violation, seconds};
use crate::ways::mesh::MEMBER_KEY;
use crate::ways::mesh::contents::Contents;
use crate::ways::mesh::history::{History, KeptPoint};

const PROMISE: &str = "no single node's clock or memory expires a point";

pub(in crate::ways::mesh) fn check(
    scenario: &Scenario,
    story: &Story,
    history: &History,
    contents: &Contents,
) -> Check {
    if clocks_ahead(scenario) > fewest_members(scenario) / 2 {
        return Ok(());
    }
    let is_lost = |point: &&KeptPoint| {
        !contents.kept.contains(&point.number) && !story.lost_disk(point.node, point.started..)
    };
    let Some(KeptPoint { number, node, started }) = history.kept.iter().find(is_lost) else {
        return Ok(());
    };
    let evidence = format!(
        "the point of policy p{number}, which {} took after {}, is gone",
        story.name(*node),
        seconds(*started)
    );
    Err(Violation { promise: PROMISE, evidence, time: *started })
}

fn clocks_ahead(scenario: &Scenario) -> usize {
    let steps = scenario.timeline.iter().filter(|step| {
        matches!(step.action, Action::Clock { forward, rate, .. } if forward.is_some() || rate > Some(1.0))
    });
    steps.flat_map(|step| &step.on).collect::<BTreeSet<_>>().len()
}

/// The smallest mesh that a node may take itself to be in: those in its config, less the removed.
fn fewest_members(scenario: &Scenario) -> usize {
    let configured = scenario.configs().into_iter().filter_map(|config| {
        let own = setting(&config, MEMBER_KEY)?;
        let peers = setting(&config, "cluster.peers").and_then(Value::as_array);
        Some(1 + peers.into_iter().flatten().filter(|peer| *peer != own).count())
    });
    let statements = scenario.timeline.iter().flat_map(|step| match &step.action {
        Action::Sql(call) => call.sql.as_slice(),
        _ => &[],
    });
    let removals: BTreeSet<_> = statements.filter(|sql| sql.contains("remove_mesh_node")).collect();
    configured.min().unwrap_or(1).saturating_sub(removals.len())
}
