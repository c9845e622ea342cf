//! Stories and verdicts as plain text.

use std::fmt;
use std::time::Duration;

use super::{Failure, Totals};
use crate::run::Outcome;
use crate::scenario::{Action, Scenario};
use crate::story::{EventKind, NodeId, Output, Printed, Standing, Story, Violation, seconds};
use crate::story::{Table, one_line};
use crate::tally::TransactionCounts;

/// An event of a run in words, with what its step printed.
pub(super) struct Told {
    pub time: Duration,
    pub node: NodeId,
    pub text: String,
    pub printed: Vec<String>,
}

/// The events and the outputs of a run, in the order of their times.
pub(super) fn timeline(story: &Story) -> Vec<Told> {
    let events = story.events.iter().filter_map(|event| {
        let text = event.what.narrate()?;
        Some(Told { time: event.time, node: event.node, text, printed: Vec::new() })
    });
    let mut timeline = Vec::from_iter(events);
    for &Output { time, node, ref request, ref printed } in story.outputs.iter() {
        let place = timeline.partition_point(|told| told.time <= time);
        // Rows go under the line of their call. A retry that ends as the try before it did has no line.
        let mut just_now =
            timeline[..place].iter_mut().rev().take_while(|told| told.time + story.slack >= time);
        let call = just_now.find(|told| told.node == node && told.text.starts_with(request));
        match call.filter(|told| told.printed.is_empty() && matches!(printed, Printed::Table(_))) {
            Some(call) => call.printed = printed.lines(),
            None => timeline.insert(
                place,
                Told { time, node, text: request.clone(), printed: printed.lines() },
            ),
        }
    }
    timeline
}

/// What the run cost its users, in one or two sentences.
pub(super) fn losses(outcome: &Outcome) -> String {
    let tally = &outcome.tally;
    let acked = tally.acked.len();
    let writes = match tally.lost() {
        _ if !outcome.is_judged => {
            return format!(
                "The run was stopped at {}, before its writes were counted.",
                seconds(outcome.elapsed)
            );
        }
        _ if !tally.is_settled => {
            return "The nodes were not compared at the end, so any loss of writes is unknown."
                .into();
        }
        0 if !tally.has_write_before(outcome.story.clients_stopped) => {
            "No write was acknowledged during the timeline, so none could be lost.".to_owned()
        }
        0 if tally.unjudged() > 0 => {
            format!("None of {acked} acknowledged writes is known to be lost.")
        }
        0 => format!("None of {acked} acknowledged writes was lost."),
        1 => format!("1 of {acked} acknowledged writes was lost."),
        lost => format!("{lost} of {acked} acknowledged writes were lost."),
    };
    let writes = match tally.unjudged() {
        0 => writes,
        unjudged => format!("{writes} The survival of {unjudged} could not be judged."),
    };
    if tally.writers_stopped.is_zero() {
        return writes;
    }
    let length = seconds(tally.time_without_writes());
    let start = seconds(tally.longest_outage().start);
    format!("{writes} The longest time without a write that survived was {length}, from {start}.")
}

/// Says what one run cost, and lists its events, one on each line.
pub(crate) fn story(scenario: &Scenario, outcome: &Outcome) -> String {
    let story = &outcome.story;
    let width = story.names.iter().map(String::len).max().unwrap_or(0);
    let mut lines = format!("{}\n{}\n\n", scenario.story, losses(outcome));
    for Told { time, node, text, printed } in timeline(story) {
        lines += &format!("{:>9}  {:width$}  {text}\n", seconds(time), story.name(node));
        lines.extend(printed.iter().map(|line| format!("{:9}  {:width$}    {line}\n", "", "")));
    }
    for index in &story.skipped_steps {
        lines += &format!("step {} was skipped: {}\n", index + 1, scenario.step(*index).to_toml());
    }
    lines
}

/// What several runs of a scenario have in common, without times or the wording of messages. It
/// changes when behaviour does, and not when the engine's timing does.
pub(crate) fn outline(scenario: &Scenario, outcomes: &[Outcome]) -> String {
    let mut lines = vec![scenario.story.clone(), String::new()];
    for (index, step) in scenario.timeline.iter().chain(&scenario.finally).enumerate() {
        let start = if index < scenario.timeline.len() {
            step.start.to_string()
        } else {
            "finally".to_owned()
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
    // Who wins an election, and at which epoch, depends on the engine's timing.
    let topology = scenario.topology();
    for node in first.story.nodes().filter(|node| !topology[*node].may_vote()) {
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

/// A table of how an application's transactions ended. It has no lines if there are none.
pub(super) fn transaction_lines(transactions: &[TransactionCounts]) -> Vec<String> {
    let columns = ["transaction", "committed", "lost", "failed", "unknown", "last error"];
    let row = |counts: &TransactionCounts| {
        let TransactionCounts { name, committed, lost, failed, unknown, last_error, .. } = counts;
        let figures = [committed, lost, failed, unknown].map(usize::to_string);
        let error = one_line(last_error.as_deref().unwrap_or_default(), 120);
        [name.clone()].into_iter().chain(figures).chain([error]).collect()
    };
    let rows = Vec::from_iter(transactions.iter().map(row));
    let table = Printed::Table(Table::whole(&columns.map(String::from), &rows));
    if rows.is_empty() { Vec::new() } else { table.lines() }
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "  promise:  {}", self.promise)?;
        let evidence = self.evidence.replace('\n', "\n            ");
        writeln!(out, "  evidence: at {}, {evidence}", seconds(self.time))?;
        let width = self.story.iter().map(|entry| entry.node.len()).max().unwrap_or(0);
        for (place, entry) in self.story.iter().enumerate() {
            let label = if place == 0 { "story:" } else { "" };
            let time = seconds(entry.time);
            writeln!(out, "  {label:8}{time:>9}  {:width$}  {}", entry.node, entry.text)?;
        }
        Ok(())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "seed {} FAILED\n{}  replay:   {}", self.seed, self.violation, self.replay)?;
        let rate = self
            .shrunk_failing
            .map(|share| format!(", which fails on {:.0}% of its seeds", share * 100.0));
        self.shrunk.iter().try_for_each(|path| {
            writeln!(out, "  shrunk:   {path}{}", rate.as_deref().unwrap_or_default())
        })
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
        transaction_lines(&self.transactions)
            .iter()
            .try_for_each(|line| writeln!(out, "{line}"))?;
        let Totals { seeds, acked_writes, lost_acked_writes, .. } = self;
        match (self.failures.len(), seeds) {
            (0, 1) => write!(out, "ok")?,
            (0, _) => write!(out, "ok: {seeds} seeds")?,
            (_, 1) => write!(out, "FAILED")?,
            (failed, _) => write!(out, "FAILED: {failed} of {seeds} seeds")?,
        }
        write!(out, ", {acked_writes} acknowledged writes, {lost_acked_writes} of them lost, ")?;
        if self.unjudged_writes > 0 {
            write!(out, "{} unjudged, ", self.unjudged_writes)?;
        }
        write!(out, "up to {:.1}s without writes, ", self.time_without_writes.as_secs_f64())?;
        match (self.elapsed.as_secs_f64(), self.trace_hash) {
            (secs, Some(hash)) => writeln!(out, "{secs:.1} simulated seconds, trace {hash:016x}"),
            (secs, None) => writeln!(out, "{secs:.1} real seconds"),
        }
    }
}
