//! Puts an operator's own configs through the usual emergencies, and measures what each costs.

mod cluster;

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use self::cluster::RehearsedCluster;
use crate::run::{self, Outcome};
use crate::scenario::{Action, Moment, Scenario, Span, Start, Step};
use crate::search::Sweep;
use crate::story::Role;
use crate::ways::standby::{GO_ON_ALONE, assume_role};

const TROUBLE_STARTS: Span = Span::millis(2000);
/// The time from a failure until the operator promotes a standby, or until the power returns.
const REACTION: Span = Span::millis(5000);
const OUTAGE: Span = Span::millis(20_000);

#[derive(Serialize)]
pub(crate) struct Rehearsal {
    pub ok: bool,
    mistakes: Vec<String>,
    drills: Vec<Drill>,
}

#[derive(Serialize)]
struct Drill {
    name: &'static str,
    story: String,
    seeds: usize,
    lost_acked_writes: Spread<usize>,
    secs_without_writes: Spread<f64>,
    failures: Vec<String>,
}

#[derive(Serialize)]
struct Spread<T> {
    median: T,
    worst: T,
}

impl<T: Copy + PartialOrd> Spread<T> {
    fn of(mut values: Vec<T>) -> Spread<T> {
        values.sort_by(|one, other| one.partial_cmp(other).expect("measures are numbers"));
        Spread { median: values[values.len() / 2], worst: values[values.len() - 1] }
    }
}

/// Checks the configs for mistakes, and runs the drills if there are none. With a mistake, the drills'
/// figures would mean nothing.
pub(crate) fn rehearse(
    paths: &[PathBuf],
    seeds: Range<u64>,
    jobs: usize,
) -> Result<Rehearsal, String> {
    let cluster = RehearsedCluster::load(paths)?;
    let mistakes = cluster.mistakes();
    let scenarios = if mistakes.is_empty() { drills(cluster.scenario()) } else { Vec::new() };
    let sweep = Sweep::new(seeds, jobs);
    let drills: Vec<Drill> =
        scenarios.into_iter().map(|(name, drill)| measure(name, drill, &sweep)).collect();
    let ok = mistakes.is_empty() && drills.iter().all(|drill| drill.failures.is_empty());
    Ok(Rehearsal { ok, mistakes, drills })
}

fn drills(mut base: Scenario) -> Vec<(&'static str, Scenario)> {
    base.workload.rest = Span::millis(50);
    base.workload.hard_sql = false;
    base.workload.readers = 0;
    let names = base.names();
    let configs = base.topology().nodes;
    let place = configs.iter().position(|config| config.bootstrap().role == Role::Primary);
    let place = place.expect("a cluster without a primary is not drilled");
    let old = names[place].as_str();
    let new = names[(place + 1) % names.len()].as_str();
    let epoch = configs[place].bootstrap().epoch + 1;
    let standbys = names.len() - 1;
    let trouble = Start::At(TROUBLE_STARTS);
    let next = Start::After(Span::default());

    let promote = |start| Step::new(start, new, Action::attempt(assume_role("primary", epoch)));
    let mut takeover = vec![promote(Start::After(REACTION))];
    let mut response = format!("{new} is promoted {REACTION} later");
    if configs[place].standby_acks() == standbys {
        if configs[place].cluster.replication.mode.is_some() {
            response += &format!(", and needs {GO_ON_ALONE} to take writes");
            takeover.push(Step::new(next.clone(), new, Action::attempt(GO_ON_ALONE)));
        } else {
            response += ", and goes on alone";
        }
    }
    let losing = |action| {
        [vec![Step::new(trouble.clone(), old, action).lasting(OUTAGE)], takeover.clone()].concat()
    };
    let power_loss = Action::PowerLoss(Moment::default());
    let drill = |name, story, mut timeline: Vec<Step>| {
        let end = Start::At(Span(TROUBLE_STARTS.0 + OUTAGE.0 + REACTION.0));
        timeline.push(Step::on_no_node(end, Action::Wait {}));
        (name, Scenario { story, timeline, ..base.clone() })
    };
    vec![
        drill(
            "planned failover",
            format!("{old} is demoted and {new} is promoted"),
            vec![
                Step::new(trouble.clone(), old, Action::attempt(assume_role("standby", epoch))),
                promote(next),
            ],
        ),
        drill(
            "lost primary",
            format!("{old} loses power for {OUTAGE}; {response}"),
            losing(power_loss.clone()),
        ),
        drill(
            "partition",
            format!("{old} keeps its clients but loses its peers for {OUTAGE}; {response}"),
            losing(Action::partition(Vec::new())),
        ),
        drill(
            "power loss",
            format!("every server loses power for {REACTION}"),
            vec![Step {
                on: names.clone(),
                ..Step::new(trouble.clone(), old, power_loss).lasting(REACTION)
            }],
        ),
    ]
}

fn measure(name: &'static str, scenario: Scenario, sweep: &Sweep) -> Drill {
    let outcomes = sweep.map(|seed| run::simulated(&scenario, seed));
    let failure = |outcome: &Outcome| {
        let broken = outcome.story.violations.first()?;
        Some(format!("seed {}: {}: {}", outcome.seed, broken.promise, broken.evidence))
    };
    Drill {
        name,
        story: scenario.story,
        seeds: outcomes.len(),
        lost_acked_writes: Spread::of(
            outcomes.iter().map(|outcome| outcome.tally.lost()).collect(),
        ),
        secs_without_writes: Spread::of(outcomes.iter().map(longest_silence_secs).collect()),
        failures: outcomes.iter().filter_map(failure).collect(),
    }
}

/// The longest time in which no node acknowledged a write.
fn longest_silence_secs(outcome: &Outcome) -> f64 {
    let mut times: Vec<Duration> = outcome.tally.acked.iter().map(|write| write.time).collect();
    times.sort();
    let longest = times.windows(2).map(|pair| pair[1] - pair[0]).max();
    longest.unwrap_or(outcome.elapsed).as_secs_f64()
}

impl fmt::Display for Rehearsal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for mistake in &self.mistakes {
            writeln!(out, "mistake: {mistake}")?;
        }
        let Some(first) = self.drills.first() else {
            return writeln!(out, "Mend these, then rehearse again.");
        };
        writeln!(out, "{:18}{:>24}{:>24}", "", "acknowledged writes lost", "time without writes")?;
        let over = format!("over {} seeds", first.seeds);
        writeln!(out, "{over:18}{:>14}{:>10}{:>14}{:>10}", "median", "worst", "median", "worst")?;
        for Drill { name, lost_acked_writes: lost, secs_without_writes: secs, .. } in &self.drills {
            write!(out, "{name:18}{:>14}{:>10}", lost.median, lost.worst)?;
            writeln!(out, "{:>13.2}s{:>9.2}s", secs.median, secs.worst)?;
        }
        writeln!(out)?;
        for Drill { name, story, failures, .. } in &self.drills {
            writeln!(out, "{name}: {story}.")?;
            failures.iter().try_for_each(|failure| writeln!(out, "  FAILED, {failure}"))?;
        }
        Ok(())
    }
}
