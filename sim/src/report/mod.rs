//! A run's outcome for people and for programs.

pub(crate) mod html;
pub(crate) mod text;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::{Serialize, Serializer};
use understudy::marks::Mark;

use crate::run::Outcome;
use crate::story::{Excuse, Printed, Table, Violation, as_seconds};
use crate::tally::TransactionCounts;

/// Serializes a hash as a hexadecimal string, since JSON's numbers do not hold 64 bits.
fn as_hash<S: Serializer>(hash: &Option<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    hash.map(|hash| format!("{hash:016x}")).serialize(serializer)
}

/// The figures of any number of runs. It is the core of every `--json` object.
#[derive(Default, Serialize)]
pub(crate) struct Totals {
    pub seeds: usize,
    /// The sum of the seeds' hashes, so it does not depend on how they were batched.
    #[serde(serialize_with = "as_hash")]
    pub trace_hash: Option<u64>,
    #[serde(rename = "simulated_secs", serialize_with = "as_seconds")]
    pub elapsed: Duration,
    pub acked_writes: usize,
    pub lost_acked_writes: usize,
    /// The acknowledged writes of which it is not known whether they have survived.
    pub unjudged_writes: usize,
    /// The longest time in any run in which no write was acknowledged that survived.
    #[serde(rename = "secs_without_writes", serialize_with = "as_seconds")]
    pub time_without_writes: Duration,
    pub transactions: Vec<TransactionCounts>,
    pub failures: Vec<Failure>,
    /// How often a checker let something pass, by the exception in the manual that allows it.
    pub excuses: BTreeMap<Excuse, usize>,
    pub operator_help: Vec<Intervention>,
    #[serde(skip)]
    pub marks: Vec<Mark>,
}

#[derive(Serialize)]
pub(crate) struct Failure {
    pub seed: u64,
    #[serde(flatten)]
    pub violation: Violation,
    /// The command that repeats the failing run.
    pub replay: String,
    /// The path of the shrunk scenario.
    pub shrunk: Option<String>,
    /// The share of fresh seeds under which the shrunk scenario fails.
    pub shrunk_failing: Option<f64>,
}

/// Something that the simulator's own operator had to do before the nodes converged.
#[derive(Serialize)]
pub(crate) struct Intervention {
    seed: u64,
    node: String,
    #[serde(rename = "at_secs", serialize_with = "as_seconds")]
    time: Duration,
    what: String,
}

/// The rows that a step's statement returned.
#[derive(Serialize)]
pub(crate) struct Query<'a> {
    #[serde(rename = "at_secs", serialize_with = "as_seconds")]
    time: Duration,
    node: &'a str,
    sql: &'a str,
    #[serde(flatten)]
    table: &'a Table,
}

impl<'a> Query<'a> {
    pub fn all_in(outcome: &'a Outcome) -> Vec<Query<'a>> {
        let queries = outcome.story.outputs.iter().filter_map(|output| {
            let Printed::Table(table) = &output.printed else { return None };
            let node = outcome.story.name(output.node);
            Some(Query { time: output.time, node, sql: &output.request, table })
        });
        queries.collect()
    }
}

/// The share of the runs that fail, among those that have the same past up to `time`.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Branch {
    #[serde(serialize_with = "as_seconds")]
    pub time: Duration,
    pub failing: f64,
}

/// How a failure became certain in the course of its run.
#[derive(Clone, Debug, Default)]
pub(crate) struct FailureCurve {
    /// In the order of their times.
    pub branches: Vec<Branch>,
    /// The period in which failure became certain, if there is one.
    pub window: Option<Range<Duration>>,
}

impl Totals {
    pub fn of(outcome: &Outcome, replay: String) -> Totals {
        let first = outcome.story.violations.first().cloned();
        let failure = first.map(|violation| Failure {
            seed: outcome.seed,
            violation,
            replay,
            shrunk: None,
            shrunk_failing: None,
        });
        let help = outcome.story.help().map(|(event, what)| Intervention {
            seed: outcome.seed,
            node: outcome.story.name(event.node).to_owned(),
            time: event.time,
            what: what.to_owned(),
        });
        Totals {
            excuses: outcome.story.excuses.counts(),
            operator_help: help.collect(),
            seeds: 1,
            trace_hash: outcome.trace_hash,
            elapsed: outcome.elapsed,
            acked_writes: outcome.tally.acked.len(),
            lost_acked_writes: outcome.tally.lost(),
            unjudged_writes: outcome.tally.unjudged(),
            transactions: outcome.tally.transactions.clone(),
            time_without_writes: outcome.tally.time_without_writes(),
            failures: failure.into_iter().collect(),
            marks: outcome.marks(),
        }
    }

    /// How bad a run was. One that fails is worse than one that passes. Among those alike, the worst has lost
    /// most writes, or else has gone longest without any.
    pub fn cost(&self) -> impl Ord + Copy + use<> {
        (!self.failures.is_empty(), self.lost_acked_writes, self.time_without_writes)
    }

    pub fn add(mut self, other: Totals) -> Totals {
        self.seeds += other.seeds;
        self.trace_hash =
            other.trace_hash.map(|hash| hash.wrapping_add(self.trace_hash.unwrap_or(0)));
        self.elapsed += other.elapsed;
        self.acked_writes += other.acked_writes;
        self.lost_acked_writes += other.lost_acked_writes;
        self.time_without_writes = self.time_without_writes.max(other.time_without_writes);
        self.unjudged_writes += other.unjudged_writes;
        for counts in other.transactions {
            match self.transactions.iter_mut().find(|known| known.name == counts.name) {
                Some(known) => known.add(counts),
                None => self.transactions.push(counts),
            }
        }
        self.failures.extend(other.failures);
        self.operator_help.extend(other.operator_help);
        for (excuse, count) in other.excuses {
            *self.excuses.entry(excuse).or_default() += count;
        }
        self.marks.extend(other.marks);
        self.marks.sort();
        self.marks.dedup();
        self
    }
}

/// The command that runs a file under one seed.
pub(crate) fn run_command(path: &Path, seed: u64) -> String {
    format!("cargo sim run {} --seed {seed}", shell_word(path))
}

pub(crate) fn shell_word(path: &Path) -> String {
    let path = path.to_string_lossy();
    let is_plain = path.chars().all(|letter| letter.is_alphanumeric() || "/._-@".contains(letter));
    if is_plain { path.into_owned() } else { format!("'{}'", path.replace('\'', r"'\''")) }
}

/// The command that runs the scenario which a way generates from `seed`.
pub(crate) fn replay_command(way: &str, seed: u64) -> String {
    format!("cargo sim replay {seed} --way {way}")
}
