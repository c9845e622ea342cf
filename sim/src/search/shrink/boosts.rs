//! Changes that may make a small scenario fail under more seeds.

use std::time::Duration;

use crate::scenario::{Action, Crew, Scenario, Span, Start, Step, Term};

/// In the order in which they are tried. A change that is listed twice can be made twice.
pub(super) const ALL: &[fn(&mut Scenario)] = &[
    hurry_clients,
    add_clients,
    hurry_clients,
    lengthen_faults,
    repeat_faults,
    repeat_faults,
    hurry_clients,
    repeat_faults,
];

/// A scenario has no more operations than about this many, so that it stays a quick test.
const OPERATIONS_MAX: u32 = 1000;

fn hurry_clients(scenario: &mut Scenario) {
    let length = scenario.length().0 + Duration::from_secs(2);
    let workload = &mut scenario.workload;
    let shortest = length * (workload.writers + workload.readers) as u32 / OPERATIONS_MAX;
    let rest = (workload.rest.0 / 4).max(shortest).min(workload.rest.0);
    workload.rest = Span::millis(rest.as_millis() as u64);
    if let Crew { clients: clients @ 1.., rest } = scenario.load_at_start().application {
        let rest = (rest / 4).max(length * clients as u32 / OPERATIONS_MAX).min(rest);
        scenario.workload.app_rest = Some(Span::millis(rest.as_millis() as u64));
    }
}

fn add_clients(scenario: &mut Scenario) {
    let workload = &mut scenario.workload;
    workload.writers = workload.writers.max(3);
    workload.readers = workload.readers.max(2);
    workload.app_clients = workload.app_clients.map(|clients| clients.max(4));
}

/// Lets all that lasts last twice as long, and moves the steps to match.
fn lengthen_faults(scenario: &mut Scenario) {
    for step in &mut scenario.timeline {
        if let Start::At(span) | Start::After(span) = &mut step.start {
            span.0 *= 2;
        }
        if let Some(Term::For(span)) = &mut step.lasts {
            span.0 *= 2;
        }
    }
}

/// Plays the faults once more after the end. The operator's calls are not repeated, since their epochs have
/// been used.
fn repeat_faults(scenario: &mut Scenario) {
    let longest = scenario.timeline.iter().filter_map(|step| match step.lasts {
        Some(Term::For(span)) => Some(span.0),
        _ => None,
    });
    let shift = scenario.length().0 + longest.max().unwrap_or_default();
    let is_fault = |step: &&Step| {
        let action = &step.action;
        !action.is_call()
            && !action.is_command()
            && !action.is_reseed()
            && *action != Action::Wait {}
    };
    let mut again = Vec::from_iter(scenario.timeline.iter().filter(is_fault).cloned());
    again.iter_mut().filter_map(|step| step.start.time_mut()).for_each(|time| time.0 += shift);
    scenario.timeline.extend(again);
}
