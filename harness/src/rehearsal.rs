//! `rehearse`.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use crate::program::{Call, Error, span};
use crate::report::TransactionCounts;

/// The usual emergencies, for the servers of some configs.
#[derive(Clone, Debug)]
#[must_use = "nothing is played until `play` is called"]
pub struct Rehearsal(Call);

#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
#[must_use = "a failed drill shows only in the report; call `assert_ok`"]
pub struct RehearsalReport {
    /// Whether the configs have no mistake, and every drill kept its promises and its budgets.
    pub ok: bool,
    pub mistakes: Vec<String>,
    pub warnings: Vec<String>,
    pub drills: Vec<Drill>,
}

/// What one emergency costs in its worst form.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Drill {
    pub name: String,
    pub story: String,
    pub acked_writes: Spread<usize>,
    pub lost_acked_writes: Spread<usize>,
    pub unjudged_writes: Spread<usize>,
    pub secs_without_writes: Spread<f64>,
    pub transactions: Vec<TransactionCounts>,
    pub failures: Vec<String>,
    /// A shell command that plays the worst run, if that has failed or was saved.
    pub replay: Option<String>,
}

/// One measure over a drill's seeds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[non_exhaustive]
pub struct Spread<T> {
    pub median: T,
    pub worst: T,
}

impl Rehearsal {
    /// Takes one config file for each server.
    pub fn new(configs: impl IntoIterator<Item: AsRef<Path>>) -> Rehearsal {
        let files = configs.into_iter().map(|path| path.as_ref().to_owned());
        Rehearsal(Call::new("rehearse", files.collect()))
    }

    /// Runs this application beside the simulator's own clients.
    pub fn app(mut self, file: impl AsRef<Path>) -> Rehearsal {
        self.0.set("app", file.as_ref());
        self
    }

    /// The seeds for each drill. The default is `0..20`.
    pub fn seeds(mut self, seeds: Range<u64>) -> Rehearsal {
        self.0.set_seeds(seeds);
        self
    }

    /// The writes a second of the simulator's own clients. The default is 60.
    pub fn rate(mut self, writes_a_second: u32) -> Rehearsal {
        self.0.set("rate", writes_a_second.to_string());
        self
    }

    /// Adds a one-way latency between two groups of servers.
    pub fn latency(mut self, near: &[&str], far: &[&str], latency: Duration) -> Rehearsal {
        self.0.add("latency", format!("{}:{}={}", near.join(","), far.join(","), span(latency)));
        self
    }

    /// The time from a failure until the operator acts. The default is five seconds.
    pub fn reaction(mut self, time: Duration) -> Rehearsal {
        self.0.set("reaction", span(time));
        self
    }

    pub fn max_lost_writes(mut self, budget: usize) -> Rehearsal {
        self.0.set("max-lost-writes", budget.to_string());
        self
    }

    pub fn max_time_without_writes(mut self, budget: Duration) -> Rehearsal {
        self.0.set("max-time-without-writes", span(budget));
        self
    }

    /// Writes the worst run of each drill into `directory`, as a scenario.
    pub fn save(mut self, directory: impl AsRef<Path>) -> Rehearsal {
        self.0.set("save", directory.as_ref());
        self
    }

    /// How many seeds to play at once. The default is one for each core.
    pub fn jobs(mut self, jobs: usize) -> Rehearsal {
        self.0.set("jobs", jobs.to_string());
        self
    }

    /// Uses this `understudy-sim`, whatever the environment says.
    pub fn program(mut self, path: impl AsRef<Path>) -> Rehearsal {
        self.0.program = Some(path.as_ref().to_owned());
        self
    }

    pub fn play(&self) -> Result<RehearsalReport, Error> {
        let mut report: RehearsalReport = self.0.make()?;
        let replays = report.drills.iter_mut().flat_map(|drill| &mut drill.replay);
        replays.for_each(|replay| self.0.localise(replay));
        Ok(report)
    }
}

impl RehearsalReport {
    /// The drill of this name, such as `lost primary`.
    pub fn drill(&self, name: &str) -> Option<&Drill> {
        self.drills.iter().find(|drill| drill.name == name)
    }

    /// Panics with the mistakes, and with the first failure of each drill, if there are any.
    #[track_caller]
    pub fn assert_ok(&self) {
        let failed = self.drills.iter().filter_map(|drill| {
            let replay = drill.replay.as_deref().unwrap_or_default();
            Some(format!("{}, {}\nreplay: {replay}", drill.name, drill.failures.first()?))
        });
        let lines = Vec::from_iter(self.mistakes.iter().cloned().chain(failed));
        assert!(self.ok, "the rehearsal failed\n{}", lines.join("\n"));
    }
}
