//! Puts an operator's own configs through the usual emergencies, and measures what each costs.

mod conditions;
mod drills;
mod review;

use std::fmt;
use std::time::Duration;

use serde::Serialize;

pub(crate) use self::conditions::{Conditions, Latency};
use self::drills::Drill;
use crate::preflight;
use crate::report::Totals;
use crate::run::{self, Outcome};
use crate::scenario::{Scenario, Site};
use crate::search::Sweep;
use crate::stage::AS_SCRIPTED;
use crate::story::{EventKind, NodeId, Violation};
use crate::tally::{Shortfall, TransactionCounts};

#[derive(Serialize)]
pub(crate) struct Rehearsal {
    mistakes: Vec<String>,
    warnings: Vec<String>,
    pub drills: Vec<DrillReport>,
}

/// The figures of a drill's worst variant, and the failures of all.
#[derive(Serialize)]
pub(crate) struct DrillReport {
    pub name: &'static str,
    story: String,
    seeds: usize,
    /// How many forms of the emergency were tried.
    variants: usize,
    acked_writes: Spread<usize>,
    lost_acked_writes: Spread<usize>,
    unjudged_writes: Spread<usize>,
    secs_without_writes: Spread<f64>,
    transactions: Vec<TransactionCounts>,
    pub failures: Vec<String>,
    /// The worst run. Its `seeds` hold its seed.
    #[serde(skip)]
    pub worst: Scenario,
    /// The command that plays the worst run, once that has been saved.
    pub replay: Option<String>,
}

#[derive(Serialize)]
struct Spread<T> {
    median: T,
    worst: T,
}

impl<T: Copy + PartialOrd> Spread<T> {
    fn of(values: impl Iterator<Item = T>) -> Spread<T> {
        let mut values = Vec::from_iter(values);
        values.sort_by(|one, other| one.partial_cmp(other).expect("measures are numbers"));
        Spread { median: values[values.len() / 2], worst: values[values.len() - 1] }
    }
}

/// Checks the configs for mistakes, and runs the drills if there are none. With a mistake, the drills'
/// figures would mean nothing. After an interrupt, the report has the drills that were finished.
pub(crate) fn rehearse(
    site: &Site,
    conditions: &Conditions,
    sweep: &Sweep,
) -> Result<Rehearsal, String> {
    site.check_complete()?;
    let mistakes = review::mistakes(site);
    let mut warnings = review::warnings(site);
    let mut drills = Vec::new();
    if mistakes.is_empty() {
        let base = conditions.scenario(site, &mut warnings)?;
        preflight::check(&base)?;
        let planned = drills::all(&base, conditions.reaction);
        drills.extend(planned.iter().map_while(|drill| measure(drill, sweep)));
    }
    Ok(Rehearsal { mistakes, warnings, drills })
}

impl Rehearsal {
    pub fn is_ok(&self) -> bool {
        self.mistakes.is_empty() && self.drills.iter().all(|drill| drill.failures.is_empty())
    }
}

/// Returns `None` if the drill was interrupted before it found a failure.
fn measure(drill: &Drill, sweep: &Sweep) -> Option<DrillReport> {
    let mut variants = Vec::new();
    for scenario in &drill.variants {
        let runs = sweep.map(|seed| Some((seed, play(scenario, seed, &drill.heirs)?)));
        variants.push((scenario, Vec::from_iter(runs.into_iter().flatten())));
    }
    let mut failures = Vec::new();
    for (scenario, runs) in &variants {
        let place = match variants.len() {
            1 => String::new(),
            _ => format!(", when {}", scenario.story.split(';').next().unwrap_or_default()),
        };
        failures.extend(runs.iter().flat_map(|(_, totals)| &totals.failures).map(|failure| {
            let Violation { promise, evidence, .. } = &failure.violation;
            format!("seed {}{place}: {promise}: {evidence}", failure.seed)
        }));
    }
    let is_whole = variants.iter().all(|(_, runs)| runs.len() == sweep.seeds.clone().count());
    if !is_whole && failures.is_empty() {
        return None;
    }
    let worst_run = |runs: &[(u64, Totals)]| {
        runs.iter().rev().map(|(seed, totals)| (totals.cost(), *seed)).max_by_key(|it| it.0)
    };
    let count = variants.len();
    let (scenario, runs) =
        variants.into_iter().rev().max_by_key(|(_, runs)| worst_run(runs).map(|it| it.0))?;
    let (_, seed) = worst_run(&runs)?;
    let each = || runs.iter().map(|(_, totals)| totals);
    Some(DrillReport {
        name: drill.name,
        story: scenario.story.clone(),
        seeds: runs.len(),
        variants: count,
        acked_writes: Spread::of(each().map(|totals| totals.acked_writes)),
        lost_acked_writes: Spread::of(each().map(|totals| totals.lost_acked_writes)),
        unjudged_writes: Spread::of(each().map(|totals| totals.unjudged_writes)),
        secs_without_writes: Spread::of(each().map(|it| it.time_without_writes.as_secs_f64())),
        failures,
        worst: Scenario { seeds: vec![seed], ..scenario.clone() },
        replay: None,
        transactions: runs
            .into_iter()
            .map(|it| it.1)
            .fold(Totals::default(), Totals::add)
            .transactions,
    })
}

fn play(scenario: &Scenario, seed: u64, heirs: &[NodeId]) -> Option<Totals> {
    let mut outcome = run::simulated(scenario, seed);
    let Shortfall { lacking, unjudged } = stranded_writes(&outcome, heirs);
    if let Some(budget) = scenario.expect.max_lost_writes.filter(|it| lacking + unjudged > *it) {
        let doubt = match unjudged {
            0 => String::new(),
            _ => format!(", no `kept` query tells whether they have {unjudged} more"),
        };
        let evidence = format!(
            "the receivers lack {lacking} acknowledged writes{doubt}, and the budget is {budget}"
        );
        outcome.story.violations.push(Violation::new(AS_SCRIPTED, evidence, outcome.elapsed));
    }
    let mut totals = Totals::of(&outcome, String::new());
    totals.lost_acked_writes += lacking;
    totals.unjudged_writes += unjudged;
    outcome.is_judged.then_some(totals)
}

/// What the best of `heirs` still lacked when their source came back, of the ledger and of the application.
fn stranded_writes(outcome: &Outcome, heirs: &[NodeId]) -> Shortfall {
    let events = || outcome.story.events.iter();
    let failed = events().find(|event| matches!(event.what, EventKind::Down));
    let failed = failed.map_or(Duration::MAX, |event| event.time);
    let back = events().find(|it| it.time > failed && matches!(it.what, EventKind::Started));
    let gone = failed..back.map_or(Duration::MAX, |event| event.time);
    let tally = &outcome.tally;
    let shortfall = |heir: &NodeId| {
        let last_read = tally.lag.iter().rfind(|it| it.node == *heir && gone.contains(&it.time));
        let mut shortfall = tally.shortfalls.get(heir).copied().unwrap_or_default();
        shortfall.lacking += last_read.map_or(0, |read| read.missing_writes);
        shortfall
    };
    heirs.iter().map(shortfall).min_by_key(|it| it.lacking + it.unjudged).unwrap_or_default()
}

impl fmt::Display for Rehearsal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for mistake in &self.mistakes {
            writeln!(out, "mistake: {mistake}")?;
        }
        if !self.mistakes.is_empty() {
            return writeln!(out, "Mend these, then rehearse again.");
        }
        if let Some(first) = self.drills.first() {
            let titles = ["acknowledged writes lost", "time without writes"];
            writeln!(out, "{:18}{:>24}{:>24}", "", titles[0], titles[1])?;
            let over = format!("over {} seeds", first.seeds);
            writeln!(
                out,
                "{over:18}{:>14}{:>10}{:>14}{:>10}",
                "median", "worst", "median", "worst"
            )?;
        }
        for drill in &self.drills {
            let DrillReport { name, lost_acked_writes: lost, secs_without_writes: secs, .. } =
                drill;
            write!(out, "{name:18}{:>14}{:>10}", lost.median, lost.worst)?;
            let verdict = if drill.failures.is_empty() { "" } else { "  FAILED" };
            writeln!(out, "{:>13.2}s{:>9.2}s{verdict}", secs.median, secs.worst)?;
        }
        writeln!(out)?;
        self.drills.iter().try_for_each(|drill| drill.fmt(out))?;
        if let Some(most @ 1..) = self.drills.iter().map(|it| it.unjudged_writes.worst).max() {
            writeln!(
                out,
                "\nwarning: up to {most} writes of a run could not be judged, and may be lost too. \
                 Give each transaction a `kept` query."
            )?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(out, "\nwarning: {warning}."))
    }
}

impl fmt::Display for DrillReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const FAILURES_SHOWN: usize = 3;
        let DrillReport { name, story, variants, failures, .. } = self;
        match variants {
            1 => writeln!(out, "{name}: {story}.")?,
            _ => writeln!(out, "{name}, the worst of {variants} splits: {story}.")?,
        }
        for failure in failures.iter().take(FAILURES_SHOWN) {
            writeln!(out, "  FAILED, {}", failure.trim_end().replace('\n', "\n    "))?;
        }
        if let more @ 1.. = failures.len().saturating_sub(FAILURES_SHOWN) {
            writeln!(out, "  and {more} more")?;
        }
        self.replay.iter().try_for_each(|replay| writeln!(out, "  replay: {replay}"))
    }
}
