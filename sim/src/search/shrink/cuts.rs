//! The ways in which a scenario can be made smaller.

use std::num::NonZeroUsize;
use std::ops::Range;

use toml::Value;

use crate::preflight;
use crate::scenario::{Action, Scenario, Span, Start, Step, Term};
use crate::story::Role;

/// Every scenario that is one cut smaller, with the largest cuts first. Some may not be valid.
pub(super) fn cuts(scenario: &Scenario, keeps_steps: bool) -> Vec<Scenario> {
    let mut cuts = Vec::new();
    let mut cut = |change: &dyn Fn(&mut Scenario)| {
        let mut smaller = scenario.clone();
        change(&mut smaller);
        cuts.push(smaller);
    };
    let steps = if keeps_steps { 0 } else { scenario.timeline.len() };
    for piece in pieces(steps) {
        cut(&|smaller| remove_steps(&mut smaller.timeline, |index, _| piece.contains(&index)));
    }
    for piece in pieces(scenario.small_bounds.len()) {
        cut(&|smaller| drop(smaller.small_bounds.drain(piece.clone())));
    }
    for name in scenario.nodes.keys().filter(|_| !keeps_steps) {
        cut(&|smaller| remove_node(smaller, name));
    }
    cut(&|smaller| smaller.finally.clear());
    cut(&|smaller| smaller.tls = false);
    cut(&|smaller| smaller.workload.accounts = false);
    cut(&|smaller| smaller.workload.hard_sql = false);
    cut(&|smaller| smaller.workload.databases = NonZeroUsize::MIN);
    cut(&|smaller| smaller.workload.writers /= 2);
    cut(&|smaller| smaller.workload.readers /= 2);
    cut(&remove_application);
    if let clients @ 1.. = scenario.load_at_start().application.clients {
        cut(&|smaller| smaller.workload.app_clients = Some(clients / 2));
    }
    cut(&|smaller| smaller.workload.row_bytes = smaller.workload.row_bytes.min(20));
    for (section, settings) in &scenario.every_node {
        cut(&|smaller| drop(smaller.every_node.remove(section)));
        for key in settings.as_table().into_iter().flat_map(|table| table.keys()) {
            cut(&|smaller| {
                drop(smaller.every_node[section].as_table_mut().map(|table| table.remove(key)))
            });
        }
    }
    for (section, key, value) in repeated_settings(scenario) {
        cut(&|smaller| {
            let sections = smaller.nodes.values_mut().filter_map(|own| own.get_mut(section));
            for own in sections.filter(|own| own.get(key) == Some(value)) {
                own.as_table_mut().map(|table| table.remove(key));
            }
        });
    }
    for index in 0..steps {
        cut(&|smaller| hasten(&mut smaller.timeline, index));
        cut(&|smaller| {
            if let Some(Term::For(span)) = &mut smaller.timeline[index].lasts {
                *span = halved(*span);
            }
        });
    }
    let text = scenario.to_toml();
    cuts.retain(|cut| cut.to_toml() != text && preflight::check_load(cut).is_ok());
    cuts
}

/// The whole of a list of `count` items, then its halves, its quarters and so on.
fn pieces(count: usize) -> impl Iterator<Item = Range<usize>> {
    let lengths = std::iter::successors(Some(count), |length| Some(length / 2));
    lengths.take_while(|length| *length > 0).flat_map(move |length| {
        (0..count).step_by(length).rev().map(move |start| start..count.min(start + length))
    })
}

/// The settings that appear in the own config of more than one node, each as section, key and value. A
/// scenario with several ways puts each way's shared settings there, and not in `every_node`.
///
/// The nodes' first roles are left out. Without them each node starts as a primary, which only confuses.
fn repeated_settings(scenario: &Scenario) -> Vec<(&str, &str, &Value)> {
    let mut seen = Vec::new();
    let mut repeated = Vec::new();
    for (section, settings) in scenario.nodes.values().flatten() {
        for (key, value) in
            settings.as_table().into_iter().flatten().filter(|(key, _)| *key != "bootstrap_role")
        {
            let setting = (section.as_str(), key.as_str(), value);
            if !seen.contains(&setting) {
                seen.push(setting);
            } else if !repeated.contains(&setting) {
                repeated.push(setting);
            }
        }
    }
    repeated
}

/// Halves a span, rounded down to a tenth of a second. A span below one second is kept, since the failure
/// usually depends on it.
fn halved(span: Span) -> Span {
    match span.0.as_millis() as u64 {
        0..1000 => span,
        millis => Span::millis(millis / 200 * 100),
    }
}

/// Removes the steps that `goes` picks. If a removed step had a fixed time, a step that was to start after
/// it gets a fixed time based on that.
fn remove_steps(timeline: &mut Vec<Step>, goes: impl Fn(usize, &Step) -> bool) {
    let mut vacated = None;
    for (index, mut step) in std::mem::take(timeline).into_iter().enumerate() {
        if let (Some(Start::At(Span(time))), Start::After(Span(delay))) =
            (vacated.take(), &step.start)
        {
            step.start = Start::At(Span(time + *delay));
        }
        if goes(index, &step) { vacated = Some(step.start) } else { timeline.push(step) }
    }
}

fn remove_application(scenario: &mut Scenario) {
    scenario.application = None;
    scenario.workload.app_clients = None;
    scenario.workload.app_rest = None;
    for step in &mut scenario.timeline {
        if let Action::Load(change) = &mut step.action {
            change.app_clients = None;
            change.app_rest = None;
        }
    }
}

/// If the node was the first primary of its cluster, another member becomes that.
fn remove_node(scenario: &mut Scenario, name: &str) {
    let topology = scenario.topology();
    let node = scenario.node(name);
    let heir = topology.cluster_of(node).into_iter().find(|member| *member != node);
    if let Some(heir) = heir.filter(|_| topology[node].bootstrap().role == Role::Primary) {
        scenario
            .configure(&topology[heir].host, &toml::toml! { cluster.bootstrap_role = "primary" });
    }
    scenario.remove_node(name);
    let needs_it = |_, step: &Step| {
        let is_cued_by_it =
            matches!(&step.start, Start::When(cue) if cue.by.as_deref() == Some(name));
        step.on == [name]
            || is_cued_by_it
            || step.action.is_command() && step.names().any(|it| it == name)
    };
    remove_steps(&mut scenario.timeline, needs_it);
    remove_steps(&mut scenario.finally, needs_it);
    for step in &mut scenario.timeline {
        step.on.retain(|node| node != name);
        if let Some(from) = step.action.far_nodes_mut() {
            from.retain(|node| node != name);
        }
    }
}

/// Halves the wait before a step, and moves all later ones up with it.
fn hasten(timeline: &mut [Step], index: usize) {
    let start = &mut timeline[index].start;
    if let Start::After(delay) = start {
        *delay = halved(*delay);
    }
    let Some(&mut time) = start.time_mut() else { return };
    let mut times = Vec::from_iter(timeline.iter_mut().filter_map(|step| step.start.time_mut()));
    let previous = times.iter().map(|other| **other).filter(|other| *other < time).max();
    let gap = Span(time.0 - previous.unwrap_or_default().0);
    for later in times.iter_mut().filter(|other| ***other >= time) {
        later.0 -= gap.0 - halved(gap).0;
    }
}
