//! The deterministic simulator for Understudy. `docs/simulator.md` is its manual.
//!
//! A `scenario` comes from a file, or from the generator of one of the `ways` of replicating. A `stage`
//! plays the scenario's timeline in a `world` of simulated machines or real processes, while the clients of
//! one of the `workloads` run. The run's events are recorded in a `story`. The checkers judge that story
//! and the clients' history, and `report` prints the outcome. `search` has the work that takes many runs.

mod aim;
mod chaos;
mod cli;
mod client;
mod credentials;
mod inspect;
mod interrupt;
mod preflight;
mod rehearse;
mod report;
mod rng;
mod run;
mod scenario;
mod scenario_file;
mod schedule;
mod search;
mod security;
mod sql_tokens;
mod stage;
mod story;
mod tally;
mod traffic;
mod ways;
mod workloads;
mod world;

use std::ops::Range;
use std::path::Path;

pub use cli::{main, seed_range};

/// Runs a scenario file under the seeds that it lists and under `seeds`. The first seed is run twice, to
/// check that it repeats exactly.
///
/// Returns what the runs have in common, for a snapshot. An error holds the broken promise and the
/// command that replays it.
pub fn test_scenario(path: &Path, seeds: Range<u64>) -> Result<String, String> {
    let scenario = scenario::Scenario::load(path)?;
    preflight::check(&scenario)?;
    let mut outcomes = Vec::new();
    for seed in scenario.seeds.iter().copied().chain(seeds) {
        let outcome = run::simulated(&scenario, seed);
        let replay = report::run_command(path, seed);
        if !outcome.is_ok() {
            let story = report::text::story(&scenario, &outcome);
            return Err(format!("{story}\n{}", report::Totals::of(&outcome, replay)));
        }
        if outcomes.is_empty() && run::simulated(&scenario, seed).trace_hash != outcome.trace_hash {
            return Err(format!("`{replay}` does not repeat exactly"));
        }
        outcomes.push(outcome);
    }
    Ok(report::text::outline(&scenario, &outcomes))
}
