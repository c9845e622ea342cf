//! `replay`: the scenario that a seed generates.

use std::path::PathBuf;

use clap::Args;

use super::subject::{ApplicationFlag, Subject};
use super::view::View;
use super::{Options, write_file};
use crate::report::Totals;
use crate::run;
use crate::ways::{self, Way};

#[derive(Args)]
pub(super) struct Replay {
    seed: u64,
    /// The way of replicating that the seed was explored with [default: standby]
    #[arg(long, value_parser = ways::named)]
    way: Option<&'static dyn Way>,
    /// Also write the generated scenario to a file
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    #[command(flatten)]
    app: ApplicationFlag,
    #[command(flatten)]
    view: View,
}

impl Replay {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let subject = Subject::generate(self.way, self.seed, &self.app)?;
        // A trace that is printed has the logs in it.
        let watch = self.view.watch(&subject, !self.view.trace.prints(), options)?;
        if let Some(path) = &self.save {
            write_file(path, &subject.scenario.to_toml())?;
        }
        let outcome = run::watched(&subject.scenario, self.seed, watch);
        let totals = Totals::of(&outcome, subject.command(self.seed));
        self.view.tell(&subject, &outcome, &totals, None, options)
    }
}
