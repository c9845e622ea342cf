//! What `run` and `explore` have found.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

/// The figures of all the runs together.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
#[must_use = "a broken promise shows only in the report; call `assert_ok`"]
pub struct Report {
    /// Whether every run kept every promise, and met its scenario's `expect`.
    pub ok: bool,
    /// How many runs there were.
    pub seeds: usize,
    pub acked_writes: usize,
    pub lost_acked_writes: usize,
    /// The acknowledged writes of which it is not known whether they have survived.
    pub unjudged_writes: usize,
    /// The longest time in any run in which no write was acknowledged that survived.
    pub secs_without_writes: f64,
    pub transactions: Vec<TransactionCounts>,
    pub failures: Vec<Failure>,
}

/// How the runs of one of an application's transactions ended.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct TransactionCounts {
    pub name: String,
    pub committed: usize,
    /// The committed runs that did not survive.
    pub lost: usize,
    pub failed: usize,
    /// The runs of which the client never learnt whether they had committed.
    pub unknown: usize,
    pub last_error: Option<String>,
}

/// The first promise that one run broke.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    pub seed: u64,
    pub promise: String,
    pub evidence: String,
    pub at_secs: f64,
    /// The application's `never` query that found rows, if that is what failed.
    pub never: Option<BrokenRule>,
    pub story: Vec<StoryEntry>,
    /// A shell command that repeats the run.
    pub replay: String,
    /// A small scenario that fails in the same way.
    pub shrunk: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct BrokenRule {
    pub name: String,
    pub columns: Vec<String>,
    /// The first rows.
    pub rows: Vec<Vec<String>>,
    pub row_count: usize,
}

/// One line of what led to a failure.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct StoryEntry {
    pub at_secs: f64,
    pub node: String,
    pub text: String,
}

impl Report {
    /// Panics with the story of the first failure, if there is one.
    #[track_caller]
    pub fn assert_ok(&self) {
        let first = self.failures.first().map(Failure::to_string).unwrap_or_default();
        assert!(self.ok, "{} of {} runs failed\n{first}", self.failures.len(), self.seeds);
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "seed {} broke: {}", self.seed, self.promise)?;
        writeln!(out, "at {:.3}s, {}", self.at_secs, self.evidence)?;
        for StoryEntry { at_secs, node, text } in &self.story {
            writeln!(out, "{at_secs:9.3}s  {node}  {text}")?;
        }
        writeln!(out, "replay: {}", self.replay)?;
        self.shrunk.iter().try_for_each(|path| writeln!(out, "shrunk: {}", path.display()))
    }
}
