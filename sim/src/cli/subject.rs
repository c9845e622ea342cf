//! The scenario and the seed that a command is about.

use std::path::{Path, PathBuf};

use crate::interrupt;
use crate::report::{replay_command, run_command};
use crate::scenario::Scenario;
use crate::ways::{self, Way, standby::Standby};

pub(super) struct Subject {
    pub scenario: Scenario,
    pub seed: u64,
    /// `None` for a generated scenario.
    file: Option<PathBuf>,
}

impl Subject {
    /// The seed defaults to the file's first, or 0.
    pub fn load(file: &Path, seed: Option<u64>) -> Result<Subject, String> {
        let scenario = Scenario::load(file)?;
        let seed = seed.or(scenario.seeds.first().copied()).unwrap_or(0);
        Ok(Subject { scenario, seed, file: Some(file.to_owned()) })
    }

    pub fn generate(way: Option<&'static dyn Way>, seed: u64) -> Subject {
        let way = way.unwrap_or_else(|| {
            interrupt::say(
                "note: with no --way, this is the seed's scenario for `standby`; each way has another for the same seed",
            );
            &Standby
        });
        Subject { scenario: ways::generate(way, seed), seed, file: None }
    }

    /// The file's path, or else the way.
    pub fn name(&self) -> String {
        self.file.as_ref().map_or(self.scenario.way.to_owned(), |file| file.display().to_string())
    }

    pub fn title(&self) -> String {
        let stem = self.file.as_ref().and_then(|file| file.file_stem());
        stem.map_or(self.scenario.way.into(), |stem| stem.to_string_lossy()).into_owned()
    }

    /// Says which scenario is played. The story of a generated one says that itself.
    pub fn heading(&self) -> String {
        let Subject { scenario, seed, file } = self;
        let heading =
            |file: &PathBuf| format!("{}, way `{}`, seed {seed}\n", file.display(), scenario.way);
        file.as_ref().map(heading).unwrap_or_default()
    }

    /// The command that plays the scenario with `seed`.
    pub fn command(&self, seed: u64) -> String {
        match &self.file {
            Some(file) => run_command(file, seed),
            None => replay_command(self.scenario.way, seed),
        }
    }
}
