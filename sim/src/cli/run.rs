//! The `run` and `replay` commands, which run one scenario and print all of its events.

use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{Options, seed_range, write_file};
use crate::report::{Totals, html, run_command, text};
use crate::run::{self, Outcome};
use crate::scenario::Scenario;
use crate::sweep::Sweep;
use crate::ways::{self, Way};
use crate::world::real::{self, Binaries};

#[derive(Args)]
pub(super) struct Run {
    /// A scenario, as `docs/scenarios.md` describes them
    file: PathBuf,
    /// The seed [default: the file's first, or 0]
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Run each of these seeds, and tell the story of the first that fails
    #[arg(long, value_name = "A..B", value_parser = seed_range)]
    seeds: Option<Range<u64>>,
    /// Run real processes on loopback in place of simulated ones
    #[arg(long, conflicts_with = "seeds")]
    real: bool,
    /// The server that --real runs, or that one node runs until its `upgrade` step; may be repeated
    /// [default: `understudy` beside this program]
    #[arg(long, value_name = "[NODE=]FILE", requires = "real")]
    binary: Vec<String>,
    /// Print the engine's logs to standard error
    #[arg(long, conflicts_with = "seeds")]
    logs: bool,
    /// Also draw the run as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct Replay {
    seed: u64,
    /// The way of replicating that the seed was explored with
    #[arg(long, value_parser = ways::named, default_value = "standby")]
    way: &'static dyn Way,
    /// Also write the generated scenario to a file
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Also draw the run as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Serialize)]
struct RunReport<'a> {
    ok: bool,
    /// The seed whose events are printed.
    seed: u64,
    #[serde(flatten)]
    totals: &'a Totals,
}

impl Run {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let scenario = Scenario::load(&self.file)?;
        let flag = if self.real { " --real" } else { "" };
        let totals_of =
            |outcome: &Outcome| Totals::of(outcome, run_command(&self.file, outcome.seed) + flag);
        let mut seed = self.seed.or(scenario.seeds.first().copied()).unwrap_or(0);
        let mut swept = None;
        if let Some(seeds) = self.seeds.clone() {
            let sweep = Sweep::new(seeds, options.jobs());
            let each = sweep.map(|seed| totals_of(&run::simulated(&scenario, seed, false)));
            let totals = swept.insert(each.into_iter().fold(Totals::default(), Totals::add));
            seed = totals.failures.first().map_or(sweep.seeds.start, |failure| failure.seed);
        }
        let outcome = match self.real {
            true => run::real(&scenario, seed, &self.servers(&scenario)?, self.logs)?,
            false => run::simulated(&scenario, seed, self.logs),
        };
        let totals = swept.unwrap_or_else(|| totals_of(&outcome));
        let title = self.file.file_stem().unwrap_or_default().to_string_lossy();
        tell(&title, &scenario, &outcome, &totals, self.html.as_deref(), options)
    }

    /// Returns the binaries for a run on real processes. Fails if the scenario needs the simulator.
    fn servers(&self, scenario: &Scenario) -> Result<Binaries, String> {
        real::check_steps(scenario)?;
        if !scenario.expect.marks.is_empty() {
            eprintln!(
                "note: real processes do not show their marks, so expect.marks is not checked"
            );
        }
        Binaries::new(scenario, &self.binary)
    }
}

impl Replay {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let scenario = Scenario { seeds: vec![self.seed], ..ways::generate(self.way, self.seed) };
        if let Some(path) = &self.save {
            write_file(path, &scenario.to_toml())?;
        }
        let outcome = run::simulated(&scenario, self.seed, true);
        let totals = Totals::of(&outcome, replay_command(self.way.name(), self.seed));
        tell(self.way.name(), &scenario, &outcome, &totals, self.html.as_deref(), options)
    }
}

pub(super) fn replay_command(way: &str, seed: u64) -> String {
    format!("cargo sim replay {seed} --way {way}")
}

fn tell(
    title: &str,
    scenario: &Scenario,
    outcome: &Outcome,
    totals: &Totals,
    page: Option<&Path>,
    options: &Options,
) -> Result<bool, String> {
    let ok = totals.failures.is_empty();
    let mut told = text::story(scenario, outcome) + "\n";
    for violation in outcome.story.violations.iter().skip(1) {
        told += &format!("also broken\n{violation}\n");
    }
    options.print(&(told + &totals.to_string()), &RunReport { ok, seed: outcome.seed, totals });
    page.map_or(Ok(()), |path| write_file(path, &html::page(title, scenario, outcome, None)))?;
    Ok(ok)
}
