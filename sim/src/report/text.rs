//! Stories and verdicts as plain text.

use std::fmt;

use super::{Failure, Totals};
use crate::run::Outcome;
use crate::scenario::{Action, Scenario, Start};
use crate::story::{Event, EventKind, Standing, Violation, seconds};

/// Describes an event in words. Returns `None` for an event that another event's line already covers.
pub(super) fn narrate(event: &Event) -> Option<String> {
    Some(match &event.what {
        EventKind::Standing(Standing { role, epoch }) => {
            format!("is {role} at epoch {epoch}")
        }
        EventKind::Alone(true) => "goes on alone".to_owned(),
        EventKind::Alone(false) => "no longer goes on alone".to_owned(),
        EventKind::StartRefused(reason) => format!("refuses to start: {reason}"),
        EventKind::Started => "is up".to_owned(),
        EventKind::Fault { text, .. } => text.clone(),
        EventKind::Mended { step } => format!("the fault of step {} ends", step + 1),
        EventKind::WriteFailed(file) => format!("fails to write {file}"),
        EventKind::Call(call) if call.step.is_none() => {
            format!("operator: {} -> {}", call.request, call.answer)
        }
        EventKind::Call(call) => format!("{} -> {}", call.request, call.answer),
        EventKind::Repair(text) => format!("operator: {text}"),
        EventKind::Down | EventKind::DiskHarmed(_) => {
            return None;
        }
    })
}

/// Lists the events of one run, one on each line.
pub(crate) fn story(scenario: &Scenario, outcome: &Outcome) -> String {
    let story = &outcome.story;
    let width = story.names.iter().map(String::len).max().unwrap_or(0);
    let line = |event: &Event| {
        let time = seconds(event.time);
        let name = story.name(event.node);
        Some(format!("{time:>9}  {name:width$}  {}\n", narrate(event)?))
    };
    format!("{}\n\n{}", scenario.story, story.events.iter().filter_map(line).collect::<String>())
}

/// What several runs of a scenario have in common, without times or the wording of messages. It
/// changes when behaviour does, and not when the engine's timing does.
pub(crate) fn outline(scenario: &Scenario, outcomes: &[Outcome]) -> String {
    let mut lines = vec![scenario.story.clone(), String::new()];
    for (index, step) in scenario.timeline.iter().chain(&scenario.finally).enumerate() {
        let start = match step.start {
            _ if index >= scenario.timeline.len() => "finally".to_owned(),
            Start::At(time) => format!("at {time}"),
            Start::After(delay) if delay.0.is_zero() => "then".to_owned(),
            Start::After(delay) => format!("after {delay}"),
        };
        let mut told: Vec<String> = outcomes.iter().map(|outcome| ending(index, outcome)).collect();
        told.dedup();
        let what = match (&step.action, &told[..]) {
            (Action::Sql(call), _) if call.any_outcome => format!("{} -> any", call.sql.join("; ")),
            (Action::Http(call), _) if call.any_outcome => format!("{} -> any", call.http),
            (action, _) if action.is_command() => action.describe(),
            (_, [same]) if !same.is_empty() => same.clone(),
            (action, _) => action.describe(),
        };
        let lasts = step.lasts.map(|span| format!(" for {span}")).unwrap_or_default();
        lines.push(format!("{start:12} {:5} {what}{lasts}", step.on.join(",")));
    }
    lines.push(String::new());
    let Some(first) = outcomes.first() else { return lines.join("\n") };
    for node in first.story.nodes() {
        let held =
            |outcome: &Outcome| outcome.story.standings(node).map(|(_, at)| at).collect::<Vec<_>>();
        let mut common = held(first);
        common.retain(|standing| outcomes.iter().all(|other| held(other).contains(standing)));
        common.dedup();
        let common: Vec<String> = common.iter().map(Standing::to_string).collect();
        lines.push(format!("{}: {}", first.story.name(node), common.join(" -> ")));
    }
    lines.join("\n")
}

/// How a step ended in one run.
fn ending(index: usize, outcome: &Outcome) -> String {
    use crate::story::Answer::{Done, Error, Silence, Warning};
    let told = outcome.story.events.iter().rev().find_map(|event| match &event.what {
        EventKind::Fault { step, text, .. } if *step == index => {
            text.split(':').next().map(String::from)
        }
        EventKind::Call(call) if call.step == Some(index) => {
            let answer = match &call.answer {
                Done => "ok",
                Warning(_) => "ok, with a warning",
                Error(message) => &message.to_string(),
                Silence(_) => "no answer",
            };
            Some(format!("{} -> {}", call.request, answer.split(':').next().unwrap_or_default()))
        }
        _ => None,
    });
    told.unwrap_or_default()
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "  promise:  {}", self.promise)?;
        let evidence = self.evidence.replace('\n', "\n            ");
        writeln!(out, "  evidence: at {}, {evidence}", seconds(self.time))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "seed {} FAILED\n{}  replay:   {}", self.seed, self.violation, self.replay)?;
        self.shrunk.iter().try_for_each(|path| writeln!(out, "  shrunk:   {path}"))
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MOST_FAILURES: usize = 20;
        let worth_showing = |(place, failure): &(usize, &Failure)| {
            *place < MOST_FAILURES || failure.shrunk.is_some()
        };
        for (_, failure) in self.failures.iter().enumerate().filter(worth_showing) {
            writeln!(out, "{failure}")?;
        }
        let Totals { seeds, acked_writes, lost_acked_writes, .. } = self;
        match (self.failures.len(), seeds) {
            (0, 1) => write!(out, "ok")?,
            (0, _) => write!(out, "ok: {seeds} seeds")?,
            (_, 1) => write!(out, "FAILED")?,
            (failed, _) => write!(out, "FAILED: {failed} of {seeds} seeds")?,
        }
        write!(out, ", {acked_writes} acknowledged writes, {lost_acked_writes} of them lost, ")?;
        match (self.elapsed.as_secs_f64(), self.trace_hash) {
            (secs, Some(hash)) => writeln!(out, "{secs:.1} simulated seconds, trace {hash:016x}"),
            (secs, None) => writeln!(out, "{secs:.1} real seconds"),
        }
    }
}
