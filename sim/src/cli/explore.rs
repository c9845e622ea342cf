//! `explore`: a generated scenario for each seed.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use serde::Serialize;

use super::cases::{Aftermath, Case, REPEATS, add_up};
use super::subject::ApplicationFlag;
use super::{Options, seed_range, write_file};
use crate::interrupt;
use crate::report::{Totals, html, replay_command, run_command};
use crate::rng::Recipe;
use crate::run::{self, Outcome};
use crate::scenario::Span;
use crate::search::{GENERATION_SIZE, Guide, Situation, Source, Sweep, Sweeping, Trial};
use crate::story::Violation;
use crate::ways::{self, Way};

/// One seed in this many is run twice. It is prime, so that every shard and way gets its share.
const REPEAT_EVERY: u64 = 23;

#[derive(Args)]
pub(super) struct Explore {
    /// From A up to but not including B; with --for, B may be left out
    #[arg(long, value_name = "A..B", value_parser = seed_range)]
    seeds: Range<u64>,
    /// The way of replicating [default: each in turn]
    #[arg(long, value_parser = ways::named)]
    way: Option<&'static dyn Way>,
    /// Vary this scenario, and generate none
    #[arg(long, value_name = "FILE", conflicts_with = "way")]
    from: Option<PathBuf>,
    #[command(flatten)]
    app: ApplicationFlag,
    /// Steer toward what the runs so far have reached least
    #[arg(long)]
    guided: bool,
    /// Take only the Ith of N equal shares of the seeds, counting from 1
    #[arg(long, value_name = "I/N", value_parser = shard, default_value = "1/1")]
    shard: (u64, usize),
    /// Begin no seed after this much real time, such as 10m
    #[arg(long = "for", value_name = "TIME")]
    time_limit: Option<Span>,
    /// Begin no seed after one has failed
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    aftermath: Aftermath,
    /// Fail if no seed has reached some mark on the way's paths
    #[arg(long)]
    require_marks: bool,
    /// Draw the first failure, or else the first seed, as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Serialize)]
struct ExploreReport<'a> {
    #[serde(flatten)]
    totals: &'a Totals,
    marks_missed: &'a [String],
}

impl Explore {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let (index, stride) = self.shard;
        let seeds = self.seeds.start.saturating_add(index - 1)..self.seeds.end;
        if seeds.end == u64::MAX && self.time_limit.is_none() {
            return Err("--seeds has no end; give one, or a time with --for".to_owned());
        }
        let source = match &self.from {
            Some(path) => Source::Written(Box::new(self.app.load_scenario(path)?)),
            None => {
                let application = self.app.load_for(self.way)?;
                let mut ways = self.way.map_or(ways::ALL.to_vec(), |way| vec![way]);
                ways.retain(|way| application.is_none() || ways::takes_transactions(*way));
                Source::Ways(ways, application)
            }
        };
        if let Source::Written(_) = source {
            interrupt::say(
                "note: of what the file expects, its variations are held only to its limits on lost writes",
            );
        }
        let time_limit = self.time_limit.map(|limit| limit.0);
        let sweep = Sweep { seeds, stride, jobs: options.jobs(), time_limit };
        let began = Instant::now();
        let mut cases = match self.guided {
            true => self.guided(&source, &sweep.begin()),
            false => self.blind(&source, &sweep.begin()),
        }?;
        let secs = began.elapsed().as_secs_f64();
        let first_failure = cases.iter().find_map(Case::failed_trial);
        let aftermath = self.aftermath.shrink(&mut cases).and(self.aftermath.write_junit(&cases));
        let mut totals = add_up(cases);
        if matches!(source, Source::Ways(_, None)) {
            // These are of the built-in applications, which the user has not asked about.
            totals.transactions.clear();
        }

        let expected = source.ways().into_iter().flat_map(ways::expected_marks);
        let missed: BTreeSet<_> = expected.filter(|mark| !totals.marks.contains(mark)).collect();
        let missed: Vec<String> = missed.iter().map(ToString::to_string).collect();
        let excuses = totals.excuses.iter().map(|(excuse, count)| format!("{excuse:?} {count}"));
        let excuses: Vec<String> = excuses.collect();
        let text = format!(
            "{totals}{:.1} seeds and {:.0} simulated seconds a second\nexcuses: {}\nmarks missed: {}\n",
            totals.seeds as f64 / secs,
            totals.elapsed.as_secs_f64() / secs,
            if excuses.is_empty() { "none".to_owned() } else { excuses.join(", ") },
            if missed.is_empty() { "none".to_owned() } else { missed.join(", ") }
        );
        let ok = totals.failures.is_empty() && (missed.is_empty() || !self.require_marks);
        options.report(ok, &text, &ExploreReport { totals: &totals, marks_missed: &missed });
        aftermath?;
        if let Some(path) = self.html.as_ref().filter(|_| !interrupt::is_raised()) {
            let Trial { scenario, seed } =
                first_failure.unwrap_or_else(|| source.trial(&Recipe::new(sweep.seeds.start)));
            write_file(
                path,
                &html::page(scenario.way, &scenario, &run::simulated(&scenario, seed), None),
            )?;
        }
        Ok(ok)
    }

    fn blind(&self, source: &Source, sweeping: &Sweeping) -> Result<Vec<Case>, String> {
        let cases = sweeping.map(sweeping.seeds(), |seed| {
            let trial = source.trial(&Recipe::new(seed));
            self.conclude(seed, &trial, &play(seed, &trial), sweeping)
        });
        cases.into_iter().filter_map(Result::transpose).collect()
    }

    /// Works in generations, and learns only between two, so that the result does not depend on `--jobs`.
    fn guided(&self, source: &Source, sweeping: &Sweeping) -> Result<Vec<Case>, String> {
        let mut guide = Guide::new(source);
        let mut seeds = sweeping.seeds().peekable();
        let mut cases = Vec::new();
        while seeds.peek().is_some() {
            let generation = seeds.by_ref().take(GENERATION_SIZE);
            let trials = Vec::from_iter(generation.map(|seed| (seed, guide.propose(seed))));
            let played = sweeping.map(trials.into_iter(), |(seed, (recipe, trial))| {
                let outcome = play(seed, &trial);
                let case = self.conclude(seed, &trial, &outcome, sweeping);
                (case, Situation::all_in(&trial, &outcome), recipe)
            });
            for (case, situations, recipe) in played {
                cases.extend(case?);
                guide.learn(&recipe, situations);
            }
        }
        sweeping.say(&format!("the runs reached {} different situations", guide.situations()));
        Ok(cases)
    }

    /// Takes note of a run. If it failed and no generator can make its scenario again, that is saved.
    fn conclude(
        &self,
        number: u64,
        Trial { scenario, seed }: &Trial,
        outcome: &Outcome,
        sweeping: &Sweeping,
    ) -> Result<Option<Case>, String> {
        let written = self.from.as_ref().and_then(|path| path.file_stem());
        let suite = written.map_or(scenario.way.into(), |stem| stem.to_string_lossy());
        let mut replay = self.app.added_to(replay_command(scenario.way, *seed));
        if !outcome.is_ok() && (self.guided || self.from.is_some()) {
            let path = self.aftermath.failures.join(format!("{suite}-{number}-found.toml"));
            write_file(&path, &scenario.to_toml()).inspect_err(|_| sweeping.call_off())?;
            replay = run_command(&path, *seed);
        }
        let case = Case::new(&suite, number, scenario, outcome, replay);
        if let Some(failed) = case.as_ref().filter(|case| case.failure().is_some()) {
            failed.announce(sweeping);
            if self.fail_fast {
                sweeping.call_off();
            }
        }
        Ok(case)
    }
}

fn play(number: u64, Trial { scenario, seed }: &Trial) -> Outcome {
    let mut outcome = run::simulated(scenario, *seed);
    if number.is_multiple_of(REPEAT_EVERY) && outcome.is_ok() {
        let again = run::simulated(scenario, *seed);
        if again.is_judged && again.trace_hash != outcome.trace_hash {
            let evidence = "a second run had another trace hash".to_owned();
            let time = outcome.elapsed;
            outcome.story.violations.push(Violation::new(REPEATS, evidence, time));
        }
    }
    outcome
}

fn shard(text: &str) -> Result<(u64, usize), String> {
    let parts =
        text.split_once('/').and_then(|(index, of)| index.parse().ok().zip(of.parse().ok()));
    let is_valid = |(index, of): &(u64, usize)| (1..=*of as u64).contains(index);
    parts
        .filter(is_valid)
        .ok_or_else(|| "write it as I/N with I from 1 to N, such as 2/4".to_owned())
}
