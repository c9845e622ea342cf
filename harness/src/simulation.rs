//! `run` and `explore`.

use std::ops::Range;
use std::path::Path;

use crate::program::{Call, Error};
use crate::report::Report;

/// Scenarios to play, and how.
#[derive(Clone, Debug)]
#[must_use = "nothing is played until `play` is called"]
pub struct Simulation(Call);

/// A way of replicating.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Way {
    Standby,
    Tree,
    CrossCluster,
    Mesh,
    Combined,
    Automatic,
}

impl Simulation {
    /// Plays a scenario file, or each one in a folder.
    pub fn run(scenario: impl AsRef<Path>) -> Simulation {
        Simulation(Call::new("run", vec![scenario.as_ref().to_owned()]))
    }

    /// Generates a scenario of `way` from each seed.
    pub fn explore(way: Way, seeds: Range<u64>) -> Simulation {
        let mut call = Call::new("explore", Vec::new());
        let name = match way {
            Way::Standby => "standby",
            Way::Tree => "tree",
            Way::CrossCluster => "cross-cluster",
            Way::Mesh => "mesh",
            Way::Combined => "combined",
            Way::Automatic => "automatic",
        };
        call.set("way", name);
        Simulation(call).seeds(seeds)
    }

    /// Varies a scenario file in another way for each seed.
    pub fn explore_from(scenario: impl AsRef<Path>, seeds: Range<u64>) -> Simulation {
        let mut call = Call::new("explore", Vec::new());
        call.set("from", scenario.as_ref());
        Simulation(call).seeds(seeds)
    }

    /// Runs this application beside the simulator's own clients.
    pub fn app(mut self, file: impl AsRef<Path>) -> Simulation {
        self.0.set("app", file.as_ref());
        self
    }

    /// Plays each of these seeds, and shrinks a failure. Without this, [`Simulation::run`] plays one.
    pub fn seeds(mut self, seeds: Range<u64>) -> Simulation {
        self.0.set_seeds(seeds);
        self
    }

    /// The most runs to spend on shrinking each kind of failure. With 0, nothing is shrunk.
    pub fn shrink_runs(mut self, runs: usize) -> Simulation {
        self.0.set("shrink-runs", runs.to_string());
        self
    }

    /// Where shrunk scenarios go. The default is `target/failures`.
    pub fn failures(mut self, directory: impl AsRef<Path>) -> Simulation {
        self.0.set("failures", directory.as_ref());
        self
    }

    /// Also draws the first run that fails, or else one that passes, as a web page.
    pub fn html(mut self, file: impl AsRef<Path>) -> Simulation {
        self.0.set("html", file.as_ref());
        self
    }

    /// How many seeds to play at once. The default is one for each core.
    pub fn jobs(mut self, jobs: usize) -> Simulation {
        self.0.set("jobs", jobs.to_string());
        self
    }

    /// Uses this `understudy-sim`, whatever the environment says.
    pub fn program(mut self, path: impl AsRef<Path>) -> Simulation {
        self.0.program = Some(path.as_ref().to_owned());
        self
    }

    pub fn play(&self) -> Result<Report, Error> {
        let mut report: Report = self.0.make()?;
        report.failures.iter_mut().for_each(|failure| self.0.localise(&mut failure.replay));
        Ok(report)
    }
}
