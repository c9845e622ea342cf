//! `rehearse`: the usual emergencies, with an operator's own configs.

use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::Args;

use super::subject::ApplicationFlag;
use super::{Options, seed_range, write_file};
use crate::rehearse::{Conditions, Latency, Rehearsal, rehearse};
use crate::report::run_command;
use crate::scenario::{ConfigFile, Expectations, Site, Span};
use crate::search::Sweep;

#[derive(Args)]
pub(super) struct Rehearse {
    /// One config for each server. Where the configs do not show which server one is for, name its host
    #[arg(required = true, value_name = "[HOST=]CONFIG")]
    configs: Vec<PathBuf>,
    /// The seeds for each drill
    #[arg(long, value_name = "A..B", value_parser = seed_range, default_value = "0..20")]
    seeds: Range<u64>,
    #[command(flatten)]
    app: ApplicationFlag,
    /// The writes a second of the simulator's own clients
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u32).range(..=10_000))]
    rate: u32,
    /// The one-way latency between all servers, or between two groups, as in a,b:c,d=40ms; may be repeated
    #[arg(long, value_name = "[GROUP:GROUP=]TIME")]
    latency: Vec<Latency>,
    /// The time from a failure until the operator acts
    #[arg(long, value_name = "TIME", default_value = "5s")]
    reaction: Span,
    /// Fail if a run loses more acknowledged writes than this
    #[arg(long, value_name = "N")]
    max_lost_writes: Option<usize>,
    /// Fail if a run goes longer than this without a write that survives
    #[arg(long, value_name = "TIME")]
    max_time_without_writes: Option<Span>,
    /// Write the worst run of each drill here, as a scenario [default: only those that fail, to
    /// target/failures]
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
}

impl Rehearse {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        if self.seeds.end == u64::MAX {
            return Err("--seeds has no end; write it as A..B, such as 0..20".to_owned());
        }
        let conditions = Conditions {
            rate: self.rate,
            latencies: self.latency.clone(),
            reaction: self.reaction,
            application: self.app.load()?,
            budgets: Expectations {
                max_lost_writes: self.max_lost_writes,
                max_time_without_writes: self.max_time_without_writes,
                ..Expectations::default()
            },
        };
        if self.rate == 0 && conditions.application.is_none() {
            return Err("with --rate 0 and no --app, nothing would write".to_owned());
        }
        let files = self.configs.iter().map(|argument| read(argument));
        let site = Site::new(files.collect::<Result<_, _>>()?);
        let sweep = Sweep::new(self.seeds.clone(), options.jobs());
        let mut rehearsal = rehearse(&site, &conditions, &sweep)?;
        let saved = self.save(&mut rehearsal);
        options.report(rehearsal.is_ok(), &rehearsal.to_string(), &rehearsal);
        saved.map(|()| rehearsal.is_ok())
    }

    fn save(&self, rehearsal: &mut Rehearsal) -> Result<(), String> {
        let directory = self.save.as_deref().unwrap_or(Path::new("target/failures"));
        for drill in &mut rehearsal.drills {
            if self.save.is_some() || !drill.failures.is_empty() {
                let path = directory.join(format!("{}.toml", drill.name.replace(' ', "-")));
                write_file(&path, &drill.worst.to_toml())?;
                drill.replay = Some(run_command(&path, drill.worst.seeds[0]));
            }
        }
        Ok(())
    }
}

fn read(argument: &Path) -> Result<ConfigFile, String> {
    let named = argument.to_str().filter(|_| !argument.exists()).and_then(|it| it.split_once('='));
    match named {
        Some((host, path)) => ConfigFile::read(path.as_ref(), Some(host)),
        None => ConfigFile::read(argument, None),
    }
}
