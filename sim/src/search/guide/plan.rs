//! What can be told of a scenario without running it. Generating one takes far less time than running it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use toml::{Table, Value};
use xxhash_rust::xxh3::xxh3_64;

use crate::scenario::{Action, Scenario, Span, Step, Term};

/// Long enough for the copies to catch up, and for some writes.
const LULL_MAX: Duration = Duration::from_millis(1500);
/// A step that starts this soon after another has ended counts as during it.
const AFTERMATH: Duration = Duration::from_secs(1);

/// The hash of something that a scenario plans, such as one kind of fault during another.
pub(super) type Trait = u64;

/// About when each step starts, and when its fault ends.
fn periods(scenario: &Scenario) -> Vec<Range<Duration>> {
    let mut time = Span::default();
    let period = |step: &Step| {
        time = step.start.earliest(time);
        match step.lasts {
            Some(Term::For(span)) => time.0..time.0 + span.0,
            _ => time.0..time.0,
        }
    };
    scenario.timeline.iter().map(period).collect()
}

/// Its settings, its kinds of step, and each kind together with each option and with each other kind.
pub(super) fn traits(scenario: &Scenario) -> BTreeSet<Trait> {
    let mut traits = BTreeSet::new();
    let mut add = |text: String| traits.extend([xxh3_64(text.as_bytes())]);
    let steps = scenario.timeline.iter().zip(periods(scenario));
    let steps = steps.filter(|(step, _)| !step.is_optional && !step.on.is_empty());
    let steps = Vec::from_iter(steps.map(|(step, period)| (step, kind(step), period)));
    let mut settings = Vec::new();
    list_settings("", &scenario.every_node, &mut settings);
    let workload = &scenario.workload;
    let options = [
        format!("{} nodes", scenario.nodes.len()),
        format!("{} databases", workload.databases),
        format!("rows of {}", workload.row_bytes),
        format!("hard SQL {}", workload.hard_sql),
        format!("accounts {}", workload.accounts),
        format!("TLS {}", scenario.tls),
        format!("application {}", scenario.application.is_some()),
    ];
    settings.iter().for_each(|it| add(it.clone()));
    scenario.small_bounds.iter().for_each(|it| add(format!("{it:?}")));
    for (step, kind, period) in &steps {
        let is_on_first = step.on.first() == scenario.nodes.keys().next();
        add(format!(
            "{} {} {is_on_first}",
            roughly(&step.action.describe()),
            magnitude(step.lasts)
        ));
        for (other, other_kind, other_period) in &steps {
            let reach = other_period.start..other_period.end + AFTERMATH;
            if !std::ptr::eq(*step, *other) && reach.contains(&period.start) {
                add(format!("{kind} during {other_kind} {}", step.on == other.on));
            }
        }

        options.iter().for_each(|setting| add(format!("{kind} with {setting}")));
    }
    traits
}

fn list_settings(path: &str, table: &Table, settings: &mut Vec<String>) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => list_settings(key, inner, settings),
            _ => settings.push(format!("{path}.{key} = {value}")),
        }
    }
}

fn kind(step: &Step) -> String {
    match &step.action {
        Action::Sql(call) => call.sql.concat().replace(|letter: char| letter.is_ascii_digit(), ""),
        action => action.name(),
    }
}

/// The text with all digits alike, so that only the size of a number shows.
fn roughly(text: &str) -> String {
    text.replace(|letter: char| letter.is_ascii_digit(), "0")
}

fn magnitude(lasts: Option<Term>) -> u32 {
    match lasts {
        None => 0,
        Some(Term::For(span)) => 1 + (span.0.as_millis() + 1).ilog(8),
        Some(Term::Ever) => u32::MAX,
    }
}

/// A guess at the processor time of a run, in about milliseconds. The factors are fitted to measured runs.
pub(super) fn cost(scenario: &Scenario) -> f64 {
    let workload = &scenario.workload;
    let flag = |is_set: bool| f64::from(u8::from(is_set));
    let nodes = scenario.nodes.len() as f64;
    let secs = scenario.length().0.as_secs_f64();
    // Each step wakes the clients for a burst.
    let turns =
        secs / workload.rest.0.as_secs_f64().max(0.001) + 2.0 * scenario.timeline.len() as f64;
    let operations =
        (workload.writers + workload.readers + scenario.load_at_start().application.clients) as f64
            * turns;
    let weight = flag(workload.hard_sql)
        + workload.row_bytes as f64 / 10_000.0
        + scenario.small_bounds.len() as f64 / 30.0;
    let set_up =
        nodes * (3.0 + workload.databases.get() as f64 * (4.0 + 10.0 * flag(workload.hard_sql)));
    let security = secs * 1.5 * (flag(workload.accounts) + nodes * flag(scenario.tls));
    set_up + operations * (0.1 + 0.03 * nodes * weight) + security
}

/// Shortens each period in which no fault is in force and no step starts.
pub(super) fn condense(scenario: &mut Scenario) {
    let periods = periods(scenario).into_iter().zip(&scenario.timeline);
    let is_planned =
        |step: &Step| !step.is_optional && !matches!(step.action, Action::Delay { .. });
    let mut busy =
        Vec::from_iter(periods.filter(|(_, step)| is_planned(step)).map(|(period, _)| period));
    busy.sort_by_key(|period| period.start);
    let mut dropped = Vec::new();
    let mut busy_until = Duration::ZERO;
    for period in busy {
        dropped.push(busy_until + LULL_MAX..period.start.max(busy_until + LULL_MAX));
        busy_until = busy_until.max(period.end);
    }
    let condensed = |time: Duration| {
        let before = dropped.iter().map(|lull| lull.end.min(time).saturating_sub(lull.start));
        time - before.sum::<Duration>()
    };
    for step in &mut scenario.timeline {
        let Some(Span(time)) = step.start.time_mut() else { continue };
        if let Some(Term::For(Span(length))) = step.lasts.as_mut().filter(|_| !step.is_optional) {
            *length = condensed(*time + *length) - condensed(*time);
        }
        *time = condensed(*time);
    }
}
