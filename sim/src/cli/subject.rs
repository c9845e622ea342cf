//! The scenario and the seed that a command is about.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use crate::report::{replay_command, run_command, shell_word};
use crate::rng::Recipe;
use crate::scenario::{Application, Scenario};
use crate::ways::{self, Way, standby::Standby};
use crate::{interrupt, preflight};

#[derive(Args, Clone)]
pub(super) struct ApplicationFlag {
    /// Run your own application beside the simulator's clients, as `docs/rehearsing.md` describes it
    #[arg(long, value_name = "FILE")]
    app: Option<PathBuf>,
}

impl ApplicationFlag {
    pub fn load(&self) -> Result<Option<Arc<Application>>, String> {
        let load = |name: &PathBuf| Application::load(Path::new(""), name).map(Arc::new);
        self.app.as_ref().map(load).transpose()
    }

    /// Loads and checks the application for the scenarios that `way` generates, or that any way does.
    pub fn load_for(&self, way: Option<&dyn Way>) -> Result<Option<Arc<Application>>, String> {
        let Some(application) = self.load()? else { return Ok(None) };
        if way.is_some_and(|way| !ways::takes_transactions(way)) {
            return Err(application.refusal_of_a_mesh());
        }
        preflight::check_application(&application).map(|()| Some(application))
    }

    /// Reads and checks a scenario, with the application in place of its own.
    pub fn load_scenario(&self, file: &Path) -> Result<Scenario, String> {
        let mut scenario = Scenario::load(file)?;
        let application = self.load()?;
        scenario
            .set_application(application)
            .map_err(|why| format!("{}: {why}", file.display()))?;
        preflight::check(&scenario).map(|()| scenario)
    }

    /// `command` with this flag, if it is given.
    pub fn added_to(&self, mut command: String) -> String {
        command.extend(self.app.iter().map(|name| format!(" --app {}", shell_word(name))));
        command
    }
}

pub(super) struct Subject {
    pub scenario: Scenario,
    pub seed: u64,
    /// `None` for a generated scenario.
    file: Option<PathBuf>,
    app: ApplicationFlag,
}

impl Subject {
    /// The seed defaults to the file's first, or 0.
    pub fn load(file: &Path, seed: Option<u64>, app: &ApplicationFlag) -> Result<Subject, String> {
        let scenario = app.load_scenario(file)?;
        let seed = seed.or(scenario.seeds.first().copied()).unwrap_or(0);
        Ok(Subject { scenario, seed, file: Some(file.to_owned()), app: app.clone() })
    }

    pub fn generate(
        way: Option<&'static dyn Way>,
        seed: u64,
        app: &ApplicationFlag,
    ) -> Result<Subject, String> {
        let way = way.unwrap_or_else(|| {
            interrupt::say(
                "note: with no --way, this is the seed's scenario for `standby`; each way has another for the same seed",
            );
            &Standby
        });
        let scenario =
            ways::generate_with(way, &Recipe::new(seed), app.load_for(Some(way))?.as_ref());
        Ok(Subject { scenario, seed, file: None, app: app.clone() })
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
        let Subject { scenario, seed, file, .. } = self;
        let heading =
            |file: &PathBuf| format!("{}, way `{}`, seed {seed}\n", file.display(), scenario.way);
        file.as_ref().map(heading).unwrap_or_default()
    }

    /// The command that plays the scenario with `seed`.
    pub fn command(&self, seed: u64) -> String {
        self.app.added_to(match &self.file {
            Some(file) => run_command(file, seed),
            None => replay_command(self.scenario.way, seed),
        })
    }
}
